//! Named points of the log. The name is an event, and the offsets and state are a blob.

use super::cursors::Cursors;
use super::rebuild::Rebuild;
use crate::site::Site;
use anyhow::{Context as _, Result, ensure};
use proofline_core::{Log, LogExt};
use proofline_schemas::Timestamp;
use proofline_schemas::events::{Context, LedgerSnapshotTaken};
use serde::{Deserialize, Serialize};

const SCHEMA: &str = "proofline/snapshot@1";
/// What `--from` takes for the start of the log.
const START: [&str; 2] = ["0", "zero"];

#[derive(Serialize, Deserialize)]
struct Stored<R> {
    schema: String,
    state: R,
}

pub fn name(text: &str) -> Result<String, &'static str> {
    if START.contains(&text) {
        return Err("that name stands for the start of the log");
    }
    let is_plain =
        (1..=128).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    is_plain.then(|| text.to_owned()).ok_or("expected 1 to 128 letters, digits, hyphens, underscores or dots")
}

/// Oldest first.
pub fn list(log: &dyn Log) -> Result<Vec<LedgerSnapshotTaken>> {
    let records = Cursors::default().take(log, "ledger-snapshots")?;
    Ok(records.iter().filter_map(|record| record.decode().ok()).map(|event| event.body).collect())
}

pub fn load(site: &Site, snapshot: &LedgerSnapshotTaken) -> Result<Rebuild> {
    let read = || {
        let json = site.blobs().get(snapshot.state)?;
        let Stored { schema, state } = serde_json::from_slice::<Stored<&serde_json::value::RawValue>>(&json)?;
        ensure!(schema == SCHEMA, "a later release wrote it");
        Ok(serde_json::from_str(state.get())?)
    };
    read().with_context(|| format!("the snapshot {} cannot be read; `--from 0` needs none", snapshot.name))
}

/// The state that `--from` names.
pub fn find(site: &Site, name: &str) -> Result<Rebuild> {
    if START.contains(&name) {
        return Ok(Rebuild::default());
    }
    let absent =
        || format!("there is no snapshot {name:?}; `proofline ledger snapshot --list` shows them, and 0 is the start");
    load(site, &list(site.log()?)?.into_iter().find(|snapshot| snapshot.name == name).with_context(absent)?)
}

/// With no name, taking the same snapshot again finds the first.
pub fn save(
    site: &Site,
    name: Option<String>,
    rebuild: &Rebuild,
    taken: &[LedgerSnapshotTaken],
) -> Result<LedgerSnapshotTaken> {
    let state = site.blobs().put(&serde_json::to_vec(&Stored { schema: SCHEMA.into(), state: rebuild })?)?;
    let name = name.unwrap_or_else(|| format!("snapshot-{}", &state.hex()[..12]));
    if let Some(known) = taken.iter().find(|known| known.name == name) {
        return Ok(known.clone());
    }
    let snapshot = LedgerSnapshotTaken { name, state, revisions: rebuild.revisions(), at: Timestamp::now() };
    site.log()?.publish(&Context::shared(), snapshot.clone())?;
    Ok(snapshot)
}
