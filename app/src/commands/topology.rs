//! `topology apply` and `topology status`.

use crate::Exit;
use crate::output::{self, Output, table::Table};
use crate::site::Site;
use anyhow::{Context, Result};
use proofline_proof::keys::{SigningKey, random_bytes};
use proofline_schemas::RequestId;
use serde::Serialize;

#[derive(clap::Subcommand)]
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
    /// Show how many records wait for each stage
    Status {
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Serialize)]
struct Stage {
    processor: String,
    tasks: i32,
    /// On Kafka it may count transaction markers too, but it is zero exactly when nothing waits.
    lag: i64,
    inputs: std::collections::BTreeMap<String, i64>,
}

impl Topology {
    pub fn run(self, site: &Site) -> Result<Exit> {
        match self {
            Self::Apply { partitions, replication_factor, output } => {
                let cluster =
                    site.cluster.as_ref().context("the embedded log needs no set-up; name Kafka's with --brokers")?;
                let deployment = RequestId(random_bytes()?).to_string();
                let created = cluster.apply(site.config.topology(), partitions, replication_factor, deployment)?;
                // A new deployment's key is made once, here, and never by its workers.
                let key = &site.parts.key_path;
                let is_new = created.iter().any(|topic| topic.ends_with("deployment"));
                if is_new && key.starts_with(&site.data) && !key.exists() {
                    SigningKey::load_or_create(key, site.parts.key_algorithm())?;
                    output::note(
                        "Wrote",
                        &format!("the signing key {}; the score and ledger workers need it", key.display()),
                    );
                }
                let summary =
                    || format!("Created {}; the topology is in place.\n", output::counted(created.len(), "topic"));
                output.print(&serde_json::json!({"created": created}), summary)?;
            }
            Self::Status { output } => status(site, &output)?,
        }
        Ok(Exit::Done)
    }
}

fn status(site: &Site, output: &Output) -> Result<()> {
    let (log, mut stages) = (site.log()?, Vec::new());
    for spec in &log.topology().processors {
        let mut inputs = std::collections::BTreeMap::new();
        log.lag(&spec.name)?.into_iter().for_each(|lag| *inputs.entry(lag.topic).or_default() += lag.end - lag.next);
        stages.push(Stage {
            processor: spec.name.clone(),
            tasks: log.topology().tasks_of(spec),
            lag: inputs.values().sum(),
            inputs,
        });
    }
    output.print(&stages, || {
        let mut table = Table::new(["STAGE", "TASKS", "LAG", "WAITING IN"]);
        for stage in &stages {
            let waiting: Vec<_> =
                stage.inputs.iter().filter(|(_, lag)| **lag > 0).map(|(topic, lag)| format!("{topic} {lag}")).collect();
            table.row([&stage.processor, &stage.tasks, &stage.lag, &waiting.join(", ")]);
        }
        table.to_string()
    })
}
