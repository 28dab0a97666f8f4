//! Named points of the log that a replay can start from. The name is an event, and the offsets and state are a blob.

use crate::log_replay::LogReplay;
use anyhow::{Context as _, Result, ensure};
use proofline_blobs::Blobs;
use proofline_core::{Cursors, Log, LogExt};
use proofline_schemas::events::{Context, LedgerSnapshotTaken};
use proofline_schemas::{BlobHash, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

const SCHEMA: &str = "proofline/snapshot@1";
/// What `--from` takes for the start of the log.
const START: [&str; 2] = ["0", "zero"];

#[derive(Serialize, Deserialize)]
struct Stored<S> {
    schema: String,
    state: S,
}

pub fn parse_name(text: &str) -> Result<String, &'static str> {
    if START.contains(&text) {
        return Err("that name stands for the start of the log");
    }
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=128).contains(&text.len()) {
        return Err("expected 1 to 128 letters, digits, hyphens, underscores or dots");
    }
    Ok(text.to_owned())
}

/// Oldest first.
pub fn list(log: &dyn Log) -> Result<Vec<LedgerSnapshotTaken>> {
    let records = Cursors::default().take(log, "ledger-snapshots")?;
    Ok(records.iter().filter_map(|record| record.decode().ok()).map(|event| event.body).collect())
}

pub fn load(blobs: &Blobs, snapshot: &LedgerSnapshotTaken) -> Result<LogReplay> {
    read(blobs, snapshot.state)
        .with_context(|| format!("the snapshot {} cannot be read; `--from 0` needs none", snapshot.name))
}

fn read(blobs: &Blobs, state: BlobHash) -> Result<LogReplay> {
    let json = blobs.get(state)?;
    let stored: Stored<&RawValue> = serde_json::from_slice(&json)?;
    ensure!(stored.schema == SCHEMA, "a later release wrote it");
    Ok(serde_json::from_str(stored.state.get())?)
}

/// The state that `--from` names.
pub fn find(log: &dyn Log, blobs: &Blobs, name: &str) -> Result<LogReplay> {
    if START.contains(&name) {
        return Ok(LogReplay::default());
    }
    let snapshot = list(log)?.into_iter().find(|snapshot| snapshot.name == name).with_context(|| {
        format!("there is no snapshot {name:?}; `proofline ledger snapshot --list` shows them, and 0 is the start")
    })?;
    load(blobs, &snapshot)
}

/// With no name, saving the same state again finds the snapshot among those that were `taken`.
pub fn save(
    log: &dyn Log,
    blobs: &Blobs,
    name: Option<String>,
    replay: &LogReplay,
    taken: &[LedgerSnapshotTaken],
) -> Result<LedgerSnapshotTaken> {
    let state = blobs.put(&serde_json::to_vec(&Stored { schema: SCHEMA.into(), state: replay })?)?;
    let name = name.unwrap_or_else(|| format!("snapshot-{}", &state.hex()[..12]));
    if let Some(known) = taken.iter().find(|known| known.name == name) {
        return Ok(known.clone());
    }
    let snapshot = LedgerSnapshotTaken { name, state, revisions: replay.revisions(), at: Timestamp::now() };
    log.publish(&Context::shared(), snapshot.clone())?;
    Ok(snapshot)
}
