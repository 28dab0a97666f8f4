//! The events that were set aside.

use crate::instance::Instance;
use crate::waiting;
use anyhow::{Result, ensure};
use proofline_core::{Log, LogExt, Outgoing};
use proofline_schemas::catalog::DeadLetterEntry;
use proofline_schemas::events::{Context, DeadLetterRetried};

pub fn list(instance: &Instance) -> Result<Vec<DeadLetterEntry>> {
    Ok(instance.settled_catalog()?.dead_letters()?)
}

/// Puts the events of these dead letters, or of all if there are no ids, on their topics again. Returns the letters.
pub fn retry(instance: &Instance, ids: &[String]) -> Result<Vec<DeadLetterEntry>> {
    let mut letters = list(instance)?;
    for id in ids {
        let exists = letters.iter().any(|entry| entry.id == *id);
        ensure!(exists, "there is no dead letter {id:?}; `proofline dead-letters list` shows them");
    }
    if !ids.is_empty() {
        letters.retain(|entry| ids.contains(&entry.id));
    }
    let log = instance.log()?;
    for entry in &letters {
        append_again(log, entry)?;
    }
    if !instance.is_on_kafka() {
        let every_stage: Vec<_> = log.topology().processors.iter().map(|spec| spec.name.as_str()).collect();
        waiting::settle(instance, &every_stage)?;
    }
    Ok(letters)
}

/// The event goes first: if this stops half way the letter stays, and a second copy is harmless.
fn append_again(log: &dyn Log, entry: &DeadLetterEntry) -> Result<()> {
    let position = &entry.letter.position;
    let record = log.record_at(position)?.record;
    log.append(vec![Outgoing { topic: position.topic.clone(), partition: position.partition, record }])?;
    let context = Context { scan_id: entry.scan_id, request_id: entry.request_id, ..Context::of_tenant(&entry.tenant) };
    Ok(log.publish(&context, DeadLetterRetried { id: entry.id.clone() })?)
}
