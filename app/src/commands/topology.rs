//! `topology apply`, `status` and `rebuild`.

use crate::Exit;
use crate::output::{self, Output, table::Table};
use crate::replay::recall::{Recaller, can_recall};
use crate::site::Site;
use anyhow::{Context, Result};
use proofline_embedded::{Database, StateStore};
use proofline_proof::keys::{SigningKey, random_bytes};
use proofline_schemas::RequestId;
use serde::Serialize;
use std::sync::Arc;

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
            Self::Rebuild { processors, output } => rebuild(site, &processors, &output)?,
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

#[derive(Serialize)]
struct Rebuilt<'a> {
    processor: &'a str,
    /// The entries that were missing, wrong or not on the log.
    changed: usize,
    /// The inputs that it will process when it next runs.
    waiting: usize,
}

fn rebuild(site: &Site, names: &[String], output: &Output) -> Result<()> {
    let topology = site.log()?.topology();
    let mut specs: Vec<_> = topology.processors.iter().filter(|spec| can_recall(spec)).collect();
    if let Some(unknown) = names.iter().find(|name| specs.iter().all(|spec| spec.name != **name)) {
        let known: Vec<_> = specs.iter().map(|spec| spec.name.as_str()).collect();
        anyhow::bail!("{unknown:?} cannot be rebuilt; these can: {}", known.join(", "));
    }
    specs.retain(|spec| names.is_empty() || names.contains(&spec.name));

    // A copy of the changelogs that is kept between commands may be part of the damage.
    let scratch = tempfile::tempdir_in(&site.data)?;
    let local = Arc::new(Database::try_open(scratch.path())?.context("the scratch directory is in use")?);
    let mut stages = Vec::new();
    for spec in specs {
        // Seizing comes first, so that the stage emits nothing after the log has been read.
        let seize = |partition| match site.kafka()? {
            Some(kafka) => {
                anyhow::Ok(kafka.seize(spec, partition, StateStore::new(local.clone(), &spec.name, partition))?)
            }
            None => Ok(site.embedded().seize(spec, partition)?),
        };
        let partitions = (0..topology.tasks_of(spec)).map(seize).collect::<Result<Vec<_>>>()?;
        let mut stage = Rebuilt { processor: &spec.name, changed: 0, waiting: 0 };
        for (task, mut partition) in Recaller::new(site)?.tasks(spec)?.into_iter().zip(partitions) {
            stage.waiting += task.waiting;
            stage.changed += task
                .write(&mut *partition, spec)
                .with_context(|| format!("{} is partly rebuilt; run this again before it next works", spec.name))?;
        }
        stages.push(stage);
    }
    output.print(&stages, || {
        let mut table = Table::new(["STAGE", "ENTRIES CHANGED", "INPUTS WAITING"]);
        stages.iter().for_each(|stage| table.row([&stage.processor, &stage.changed, &stage.waiting]));
        table.to_string()
    })
}
