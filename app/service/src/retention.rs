//! Frees space, and keeps copies. `proofline-retention` does the work.

use crate::instance::Instance;
use crate::waiting::Waiting;
use anyhow::{Result, ensure};
use proofline_retention::{Backup, Collection, Lock, Phase};
use serde::Serialize;
use std::path::{Path, PathBuf};

pub use proofline_retention::Collected;

pub struct CollectOptions {
    /// Count what would go, and change nothing.
    pub dry_run: bool,
    /// Go on though another log seems to use the same blobs.
    pub force: bool,
}

#[derive(Serialize)]
pub struct BackedUp {
    /// Of the files beside the log.
    pub bytes: u64,
    pub directory: PathBuf,
}

/// Retires idle scans, and frees what no retained proof needs.
pub fn collect(instance: &Instance, options: CollectOptions) -> Result<Collected> {
    let _lock = Lock::take(&instance.data)?;
    ensure!(
        options.force || !has_another_log(instance),
        "another log has used this data directory, and may need its blobs; pass the same --brokers as the other commands, or --force"
    );
    let collection = Collection {
        catalog: instance.settled_catalog()?,
        store: instance.layers(),
        data: &instance.data,
        settings: &instance.config.retention,
        dry_run: options.dry_run,
        force: options.force,
    };
    let mut waiting = Waiting::new(instance);
    collection.run(&mut |phase| match phase {
        Phase::WaitingFor { processor, backlog } => waiting.show_backlog(processor, backlog),
        Phase::Marking => waiting.show("finding what the retained proofs need", 0, 1),
        Phase::Sweeping { done, total } => waiting.show("freeing blobs", done as u64, total as u64),
    })
}

/// A blob that only another log names would look like garbage.
fn has_another_log(instance: &Instance) -> bool {
    let kafka_deployments = std::fs::read_dir(instance.data.join("state")).map_or(0, Iterator::count);
    if instance.is_on_kafka() {
        kafka_deployments > 1 || instance.data.join("log").exists()
    } else {
        kafka_deployments > 0
    }
}

/// Copies the data directory while it is in use. Unchanged blobs are shared with an `earlier` backup.
pub fn back_up(instance: &Instance, destination: &Path, earlier: Option<&Path>) -> Result<BackedUp> {
    ensure!(
        !instance.is_on_kafka(),
        "on Kafka the topics and the blob store are the data; docs/retention.md says how to copy them"
    );
    let backup = Backup { data: &instance.data, destination, earlier };
    let bytes = backup.run(|path| Ok(instance.embedded().checkpoint(path)?))?;
    Ok(BackedUp { bytes, directory: std::path::absolute(destination)? })
}
