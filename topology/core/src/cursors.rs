//! Reads topics from where the last reading stopped, with no consumer group and no commit.

use crate::log::{Incoming, Log, LogError};
use crate::topology::KeyKind;
use proofline_schemas::events::Position;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// At most 64 MiB of events.
const RECORDS_PER_READ: usize = 256;

/// By topic and partition: the offset that is read next.
#[derive(Default, Serialize, Deserialize)]
pub struct Cursors(BTreeMap<String, BTreeMap<i32, i64>>);

impl Cursors {
    /// Reads each partition up to its offset in `ends`, or else to its end. A topic that is copied to every partition
    /// is read once.
    pub fn visit<E: From<LogError>>(
        &mut self,
        log: &dyn Log,
        topic: &str,
        ends: &BTreeMap<i32, i64>,
        mut visit: impl FnMut(Incoming) -> Result<(), E>,
    ) -> Result<(), E> {
        let topology = log.topology();
        let partitions = if topology.key_kind(topic) == Some(KeyKind::All) { 1 } else { topology.partitions_of(topic) };
        for partition in 0..partitions {
            let next = self.0.entry(topic.to_owned()).or_default().entry(partition).or_default();
            let end = ends.get(&partition).copied().unwrap_or(i64::MAX);
            loop {
                let from = Position { topic: topic.to_owned(), partition, offset: *next };
                let mut records = log.read(&from, RECORDS_PER_READ)?;
                records.retain(|record| record.position.offset < end);
                // Offsets have gaps, so only a short batch tells the end.
                let is_last = records.len() < RECORDS_PER_READ;
                for record in records {
                    *next = record.position.offset + 1;
                    visit(record)?;
                }
                if is_last {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Reads every topic that carries an event, to its end.
    pub fn visit_event<E: From<LogError>>(
        &mut self,
        log: &dyn Log,
        event: &str,
        mut visit: impl FnMut(&Incoming) -> Result<(), E>,
    ) -> Result<(), E> {
        for topic in log.topology().topics_of_event(event) {
            self.visit(log, &topic, &BTreeMap::new(), |record| visit(&record))?;
        }
        Ok(())
    }

    /// Reads a topic of small events into memory.
    pub fn take(&mut self, log: &dyn Log, topic: &str) -> Result<Vec<Incoming>, LogError> {
        let mut records = Vec::new();
        self.visit(log, topic, &BTreeMap::new(), |record| {
            records.push(record);
            Ok::<_, LogError>(())
        })?;
        Ok(records)
    }

    pub fn positions(&self) -> Vec<Position> {
        let mut positions = Vec::new();
        for (topic, partitions) in &self.0 {
            for (&partition, &offset) in partitions {
                positions.push(Position { topic: topic.clone(), partition, offset });
            }
        }
        positions
    }
}
