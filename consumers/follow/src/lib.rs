//! Reads scores from the log for consumers outside the topology. Each keeps its [`Offsets`] beside what it has
//! written, so that the two change together.

use proofline_core::{Incoming, Log, LogError};
use proofline_schemas::events::*;
use proofline_schemas::report::Finding;
use proofline_schemas::{Digest, ScanId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const TOPICS: [&str; 2] = ["score-ledger", "retirements"];
const RECORDS_AT_ONCE: usize = 64;
/// A batch takes no further records once it has read this much.
const BATCH_BYTES: usize = 32 << 20;

pub struct Update {
    /// The same for a duplicate.
    pub id: Digest,
    pub tenant: String,
    pub scan: ScanId,
    pub change: Change,
}

pub enum Change {
    Revised(Box<Revision>),
    Confirmed(ScoreConfirmed),
    Retired(ScanRetired),
}

pub struct Revision {
    pub scored: ImageScored,
    /// The findings that differ from the revision before, and the keys of those that are gone.
    pub changed: Vec<Finding>,
    pub removed: Vec<String>,
}

/// A request, and the revision that answers it.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub asked: &'a Asked,
    pub revision: i32,
}

impl Revision {
    /// The key of each finding that differs, with the finding unless it is gone.
    pub fn finding_changes(&self) -> impl Iterator<Item = (&String, Option<&Finding>)> {
        let changed = self.changed.iter().map(|finding| (&finding.key, Some(finding)));
        let removed = self.removed.iter().map(|key| (key, None));
        changed.chain(removed)
    }
}

impl Update {
    /// `None` if no request waited for this update, as for a rescore.
    pub fn answer(&self) -> Option<Answer<'_>> {
        match &self.change {
            Change::Revised(revision) => {
                Some(Answer { asked: revision.scored.asked.as_ref()?, revision: revision.scored.revision })
            }
            Change::Confirmed(confirmed) => Some(Answer { asked: &confirmed.asked, revision: confirmed.revision }),
            Change::Retired(_) => None,
        }
    }
}

/// How far a consumer has read. The default is offset zero.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Offsets {
    /// By topic and partition.
    last_read: BTreeMap<String, LastRead>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct LastRead {
    position: Position,
    record: Digest,
}

fn partition_name(topic: &str, partition: i32) -> String {
    format!("{topic}/{partition}")
}

fn decoded<E: Event>(record: &Incoming) -> Result<Envelope<E>, LogError> {
    record.decode().map_err(|fault| LogError(format!("{}: {fault}", record.position)))
}

impl Offsets {
    /// Whether `log` is the one that was read. Offsets mean nothing in another, or in one restored from an older
    /// backup.
    pub fn is_in(&self, log: &dyn Log) -> Result<bool, LogError> {
        let ends = log.lag("catalog")?;
        for LastRead { position, record } in self.last_read.values() {
            let end = ends.iter().find(|lag| lag.topic == position.topic && lag.partition == position.partition);
            if end.is_none_or(|lag| lag.end <= position.offset) {
                return Ok(false);
            }
            let found = log.read(position, 1)?;
            if found.first().is_none_or(|found| Digest::of(&found.record.value) != *record) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The next batch, of whole revisions. It is empty at the end of the log.
    pub fn advance(&mut self, log: &dyn Log) -> Result<Vec<Update>, LogError> {
        let partitions = log.topology().partitions;
        let mut updates = Vec::new();
        for topic in TOPICS {
            for partition in 0..partitions {
                self.read_partition(log, topic, partition, BATCH_BYTES / partitions as usize, &mut updates)?;
            }
        }
        Ok(updates)
    }

    fn read_partition(
        &mut self,
        log: &dyn Log,
        topic: &str,
        partition: i32,
        allowance: usize,
        updates: &mut Vec<Update>,
    ) -> Result<(), LogError> {
        let offset = self.last_read.get(&partition_name(topic, partition)).map_or(0, |last| last.position.offset + 1);
        let mut from = Position { topic: topic.into(), partition, offset };
        let mut parts = Vec::new();
        let mut bytes = 0;
        loop {
            let records = log.read(&from, RECORDS_AT_ONCE)?;
            let Some(last) = records.last() else { return Ok(()) };
            from.offset = last.position.offset + 1;
            for record in records {
                bytes += record.record.value.len();
                if record.is::<FindingsScored>() {
                    parts.push(decoded(&record)?);
                    continue;
                }
                let Some(update) = update_of(&record, &mut parts)? else { continue };
                updates.push(update);
                let read = LastRead { record: Digest::of(&record.record.value), position: record.position };
                self.last_read.insert(partition_name(topic, partition), read);
                if bytes >= allowance {
                    return Ok(());
                }
            }
        }
    }
}

/// `None` for a record that another program put on the topic.
fn update_of(record: &Incoming, parts: &mut Vec<Envelope<FindingsScored>>) -> Result<Option<Update>, LogError> {
    if record.is::<ImageScored>() {
        let Envelope { header, body: scored } = decoded::<ImageScored>(record)?;
        let mut revision = Revision { scored, changed: Vec::new(), removed: Vec::new() };
        for part in parts.drain(..) {
            if part.header.context.scan_id == header.context.scan_id && part.body.revision == revision.scored.revision {
                revision.changed.extend(part.body.changed.into_iter().map(|scored| scored.finding));
                revision.removed.extend(part.body.removed);
            }
        }
        Ok(Some(update(header, Change::Revised(Box::new(revision)))))
    } else if record.is::<ScanRetired>() {
        let Envelope { header, body } = decoded(record)?;
        Ok(Some(update(header, Change::Retired(body))))
    } else if record.record.context.is_some() {
        let Envelope { header, body } = decoded(record)?;
        Ok(Some(update(header, Change::Confirmed(body))))
    } else {
        Ok(None)
    }
}

fn update(header: Header, change: Change) -> Update {
    Update { id: header.id, tenant: header.context.tenant, scan: header.context.scan_id.unwrap_or_default(), change }
}
