//! Creates Kafka's topics, measures how far each stage is behind, and rebuilds the stages' state from the log.

use crate::instance::Instance;
use anyhow::{Context, Result, ensure};
use proofline_core::{Partition, ProcessorSpec};
use proofline_embedded::{Database, StateStore};
use proofline_proof::keys::{SigningKey, random_bytes};
use proofline_replay::{StateRestorer, can_restore};
use proofline_schemas::RequestId;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Serialize)]
pub struct StageStatus {
    pub processor: String,
    pub tasks: i32,
    /// On Kafka it may count transaction markers too, but it is zero exactly when nothing waits.
    pub lag: i64,
    /// The lag in each input topic.
    pub inputs: BTreeMap<String, i64>,
}

#[derive(Serialize)]
pub struct RebuiltStage {
    pub processor: String,
    /// The entries that were missing, wrong or not on the log.
    pub changed: usize,
    /// The inputs that it will process when it next runs.
    pub waiting: usize,
}

/// Creates the topics that are missing, checks the others, and returns the names of the new ones.
pub fn apply(instance: &Instance, partitions: Option<i32>, replication_factor: Option<i32>) -> Result<Vec<String>> {
    let cluster = instance.cluster.as_ref().context("the embedded log needs no set-up; name Kafka's with --brokers")?;
    let deployment = RequestId(random_bytes()?).to_string();
    let created = cluster.apply(instance.config.topology(), partitions, replication_factor, deployment)?;

    // A new deployment's key is made once, here, and never by its workers.
    let key = &instance.key_file().path;
    let is_new = created.iter().any(|topic| topic.ends_with("deployment"));
    if is_new && key.starts_with(&instance.data) && !key.exists() {
        SigningKey::load_or_create(key, instance.config.key_algorithm())?;
        let written = format!("the signing key {}; the score and ledger workers need it", key.display());
        instance.reporter.note("Wrote", &written);
    }
    Ok(created)
}

pub fn status(instance: &Instance) -> Result<Vec<StageStatus>> {
    let log = instance.log()?;
    let mut stages = Vec::new();
    for spec in &log.topology().processors {
        let mut inputs = BTreeMap::new();
        for lag in log.lag(&spec.name)? {
            *inputs.entry(lag.topic).or_default() += lag.end - lag.next;
        }
        let tasks = log.topology().tasks_of(spec);
        stages.push(StageStatus { processor: spec.name.clone(), tasks, lag: inputs.values().sum(), inputs });
    }
    Ok(stages)
}

/// Replaces the state of the named stages, or of all if there are no names, with what the log says of it.
pub fn rebuild(instance: &Instance, names: &[String]) -> Result<Vec<RebuiltStage>> {
    let topology = instance.log()?.topology();
    let mut specs: Vec<_> = topology.processors.iter().filter(|spec| can_restore(spec)).collect();
    let known: Vec<_> = specs.iter().map(|spec| spec.name.as_str()).collect();
    for name in names {
        ensure!(known.contains(&name.as_str()), "{name:?} cannot be rebuilt; these can: {}", known.join(", "));
    }
    if !names.is_empty() {
        specs.retain(|spec| names.contains(&spec.name));
    }

    // A copy of the changelogs that is kept between commands may be part of the damage.
    let scratch = tempfile::tempdir_in(&instance.data)?;
    let fresh_copy = Arc::new(Database::try_open(scratch.path())?.context("the scratch directory is in use")?);
    specs.into_iter().map(|spec| rebuild_stage(instance, spec, &fresh_copy)).collect()
}

fn rebuild_stage(instance: &Instance, spec: &ProcessorSpec, fresh_copy: &Arc<Database>) -> Result<RebuiltStage> {
    let log = instance.log()?;
    // The partitions are taken over first, so that the stage emits nothing after the log has been read.
    let mut partitions: Vec<Box<dyn Partition>> = Vec::new();
    for number in 0..log.topology().tasks_of(spec) {
        partitions.push(match instance.kafka()? {
            Some(kafka) => kafka.take_over(spec, number, StateStore::new(fresh_copy.clone(), &spec.name, number))?,
            None => instance.embedded().take_over(spec, number)?,
        });
    }
    let tasks = StateRestorer::new(log, instance.layers())?.tasks(spec)?;
    let mut stage = RebuiltStage { processor: spec.name.clone(), changed: 0, waiting: 0 };
    for (task, mut partition) in tasks.into_iter().zip(partitions) {
        stage.waiting += task.waiting;
        stage.changed += task
            .write(&mut *partition, spec)
            .with_context(|| format!("{} is partly rebuilt; run this again before it next works", spec.name))?;
    }
    Ok(stage)
}
