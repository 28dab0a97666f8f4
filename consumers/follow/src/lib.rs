//! Reads scores from the log for consumers outside the topology. Each keeps its [`Place`] beside what it has written,
//! so that the two change together.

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
    pub what: What,
}

pub enum What {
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

impl Update {
    /// The request that this answers, and the revision that answers it.
    pub fn answer(&self) -> Option<(&Asked, i32)> {
        match &self.what {
            What::Revised(revision) => Some((revision.scored.asked.as_ref()?, revision.scored.revision)),
            What::Confirmed(confirmed) => Some((&confirmed.asked, confirmed.revision)),
            What::Retired(_) => None,
        }
    }
}

/// How far a consumer has read. The default is offset zero.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place(BTreeMap<String, LastRead>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct LastRead {
    position: Position,
    record: Digest,
}

fn name(topic: &str, partition: i32) -> String {
    format!("{topic}/{partition}")
}

fn decoded<E: Event>(record: &Incoming) -> Result<Envelope<E>, LogError> {
    record.decode().map_err(|fault| LogError(format!("{}: {fault}", record.position)))
}

impl Place {
    /// Whether `log` is the one that was read. Offsets mean nothing in another, or in one restored from an older backup.
    pub fn is_in(&self, log: &dyn Log) -> Result<bool, LogError> {
        let ends = log.lag("catalog")?;
        for LastRead { position, record } in self.0.values() {
            let end = ends.iter().find(|lag| lag.topic == position.topic && lag.partition == position.partition);
            if end.is_none_or(|lag| lag.end <= position.offset)
                || log.read(position, 1)?.first().is_none_or(|found| Digest::of(&found.record.value) != *record)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The next batch, of whole revisions. It is empty at the end of the log.
    pub fn advance(&mut self, log: &dyn Log) -> Result<Vec<Update>, LogError> {
        let (mut updates, partitions) = (Vec::new(), log.topology().partitions);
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
        let offset = self.0.get(&name(topic, partition)).map_or(0, |last| last.position.offset + 1);
        let (mut from, mut parts, mut bytes) = (Position { topic: topic.into(), partition, offset }, Vec::new(), 0);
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
                self.0.insert(name(topic, partition), read);
                if bytes >= allowance {
                    return Ok(());
                }
            }
        }
    }
}

/// `None` for a record that another program put on the topic.
fn update_of(record: &Incoming, parts: &mut Vec<Envelope<FindingsScored>>) -> Result<Option<Update>, LogError> {
    let (header, what) = if record.is::<ImageScored>() {
        let Envelope { header, body: scored } = decoded::<ImageScored>(record)?;
        let mut revision = Revision { scored, changed: Vec::new(), removed: Vec::new() };
        for Envelope { header: own, body } in parts.drain(..) {
            if (own.context.scan_id, body.revision) == (header.context.scan_id, revision.scored.revision) {
                revision.changed.extend(body.changed.into_iter().map(|scored| scored.finding));
                revision.removed.extend(body.removed);
            }
        }
        (header, What::Revised(Box::new(revision)))
    } else if record.is::<ScanRetired>() {
        decoded(record).map(|Envelope { header, body }| (header, What::Retired(body)))?
    } else if record.record.context.is_some() {
        decoded(record).map(|Envelope { header, body }| (header, What::Confirmed(body)))?
    } else {
        return Ok(None);
    };
    let Header { id, context: Context { tenant, scan_id, .. }, .. } = header;
    Ok(Some(Update { id, tenant, scan: scan_id.unwrap_or_default(), what }))
}
