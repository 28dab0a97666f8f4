//! Local copies of state, kept level with their changelog topics. Tasks restore from them, and commands read through them.

use crate::reader::Reader;
use bytes::Bytes;
use proofline_core::{LogError, Store};
use proofline_embedded::{Database, StateStore};
use proofline_schemas::events::Position;
use rdkafka::Message;
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

/// Written only locally, in the same batch as the changes that it covers.
const CHECKPOINT: &str = "changelog";
const BATCH_BYTES: usize = 8 << 20;

pub type Changes = BTreeMap<String, Option<Bytes>>;

/// Opens the first database under `directory` that no other process has, so that copies of a worker can share a disk.
pub fn open_free_slot(directory: &Path) -> Result<Arc<Database>, LogError> {
    let mut slot = 0;
    loop {
        match Database::try_open(&directory.join(slot.to_string()))? {
            Some(database) => return Ok(Arc::new(database)),
            None => slot += 1,
        }
    }
}

/// Applies changes, and records that the copy now holds the changelog below `end`.
pub fn apply(state: &StateStore, mut changes: Changes, end: i64) -> Result<(), LogError> {
    changes.insert(proofline_core::offset_key(CHECKPOINT), Some(end.to_string().into()));
    state.apply(&changes)
}

/// Brings `state` up to at least `stable_end`, an offset that the partition was seen to be stable at.
pub fn catch_up(
    reader: &Reader,
    topic: &str,
    partition: i32,
    state: &StateStore,
    stable_end: i64,
) -> Result<(), LogError> {
    let mut next = state.next_offset(CHECKPOINT)?;
    if next >= stable_end {
        return Ok(());
    }
    let mut changes = Changes::new();
    let mut size = 0;
    let mut written = Ok(());
    reader.visit(&Position { topic: topic.to_owned(), partition, offset: next }, &mut |message| {
        // A stable offset lies between transactions, so stopping there never leaves half of one.
        if message.offset() >= stable_end {
            return ControlFlow::Break(());
        }
        let key = String::from_utf8_lossy(message.key().unwrap_or_default()).into_owned();
        changes.insert(key, message.payload().map(Bytes::copy_from_slice));
        next = message.offset() + 1;
        size += message.key_len() + message.payload_len();
        if size >= BATCH_BYTES {
            written = apply(state, std::mem::take(&mut changes), next);
            size = 0;
        }
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    written?;
    // Offsets have gaps, so the end is a position and not the last record.
    apply(state, changes, stable_end)
}

/// How much of the changelog the copy holds.
pub fn checkpoint(state: &StateStore) -> Result<i64, LogError> {
    state.next_offset(CHECKPOINT)
}
