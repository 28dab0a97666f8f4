//! `topology apply`, `rebuild` and `status`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::Output;
use crate::render::Table;
use anyhow::Result;
use proofline_service::topology::{self, RebuiltStage, StageStatus};
use proofline_text::counted;

/// Create Kafka's topics, show how far each stage is behind, and rebuild state from the log
#[derive(clap::Parser)]
pub enum Topology {
    /// Create the topics that are missing, and check the others
    Apply {
        /// The most workers that one stage can use. It cannot be changed afterwards [default: 8]
        #[arg(long, value_parser = clap::value_parser!(i32).range(1..=4096))]
        partitions: Option<i32>,
        /// [default: the broker's]
        #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
        replication_factor: Option<i32>,
        #[command(flatten)]
        output: Output,
    },
    /// Replace the stages' state with what the log says of it. It needs no image and no key. Stop the workers first
    Rebuild {
        /// [default: all]
        #[arg(value_name = "PROCESSOR")]
        processors: Vec<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Show how many records wait for each stage
    Status {
        #[command(flatten)]
        output: Output,
    },
}

impl Command for Topology {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        match self {
            Self::Apply { partitions, replication_factor, output } => {
                let created = topology::apply(instance, partitions, replication_factor)?;
                let summary = || format!("Created {}; the topology is in place.\n", counted(created.len(), "topic"));
                output.print(&serde_json::json!({"created": created}), summary)?;
            }
            Self::Rebuild { processors, output } => {
                let stages = topology::rebuild(instance, &processors)?;
                output.print(&stages, || render_rebuilt(&stages))?;
            }
            Self::Status { output } => {
                let stages = topology::status(instance)?;
                output.print(&stages, || render_status(&stages))?;
            }
        }
        Ok(Exit::Done)
    }
}

fn render_rebuilt(stages: &[RebuiltStage]) -> String {
    let mut table = Table::new(["STAGE", "ENTRIES CHANGED", "INPUTS WAITING"]);
    for stage in stages {
        table.row([&stage.processor, &stage.changed, &stage.waiting]);
    }
    table.to_string()
}

fn render_status(stages: &[StageStatus]) -> String {
    let mut table = Table::new(["STAGE", "TASKS", "LAG", "WAITING IN"]);
    for stage in stages {
        let mut waiting = Vec::new();
        for (topic, &lag) in &stage.inputs {
            if lag > 0 {
                waiting.push(format!("{topic} {lag}"));
            }
        }
        table.row([&stage.processor, &stage.tasks, &stage.lag, &waiting.join(", ")]);
    }
    table.to_string()
}
