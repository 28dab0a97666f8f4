//! Reads topics from where the last reading stopped, with no consumer group and no commit.

use anyhow::Result;
use proofline_core::{Incoming, KeyKind, Log};
use proofline_schemas::events::Position;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// At most 64 MiB of events.
const BATCH: usize = 256;

/// By topic and partition: the offset that is read next.
#[derive(Default, Serialize, Deserialize)]
pub struct Cursors(BTreeMap<String, BTreeMap<i32, i64>>);

/// The offset that each partition of `score-ledger` ends at. Whatever caused a score below those is on the log already.
pub fn ends_of_scores(log: &dyn Log) -> Result<BTreeMap<i32, i64>> {
    Ok(log
        .lag("catalog")?
        .into_iter()
        .filter(|lag| lag.topic == "score-ledger")
        .map(|lag| (lag.partition, lag.end))
        .collect())
}

impl Cursors {
    /// Each partition goes up to its entry in `ends`, or else to its end. Of a topic that is copied to all, one is read.
    pub fn visit(
        &mut self,
        log: &dyn Log,
        topic: &str,
        ends: &BTreeMap<i32, i64>,
        visit: &mut dyn FnMut(Incoming) -> Result<()>,
    ) -> Result<()> {
        let topology = log.topology();
        let partitions = if topology.key_kind(topic) == Some(KeyKind::All) { 1 } else { topology.partitions_of(topic) };
        for partition in 0..partitions {
            let next = self.0.entry(topic.to_owned()).or_default().entry(partition).or_default();
            let end = ends.get(&partition).copied().unwrap_or(i64::MAX);
            // Offsets have gaps, so only a short batch tells the end.
            let mut taken = BATCH;
            while taken == BATCH {
                let batch = log.read(&Position { topic: topic.to_owned(), partition, offset: *next }, BATCH)?;
                taken = 0;
                for record in batch.into_iter().take_while(|record| record.position.offset < end) {
                    (*next, taken) = (record.position.offset + 1, taken + 1);
                    visit(record)?;
                }
            }
        }
        Ok(())
    }

    /// Every topic that carries an event, to its end.
    pub fn visit_event(
        &mut self,
        log: &dyn Log,
        event: &str,
        mut visit: impl FnMut(&Incoming) -> Result<()>,
    ) -> Result<()> {
        let mut topics = log.topology().topics_of_event(event);
        topics.try_for_each(|topic| self.visit(log, &topic, &BTreeMap::new(), &mut |record| visit(&record)))
    }

    /// For a topic of small events.
    pub fn take(&mut self, log: &dyn Log, topic: &str) -> Result<Vec<Incoming>> {
        let mut records = Vec::new();
        self.visit(log, topic, &BTreeMap::new(), &mut |record| {
            records.push(record);
            Ok(())
        })?;
        Ok(records)
    }

    pub fn positions(&self) -> impl Iterator<Item = Position> {
        self.0.iter().flat_map(|(topic, partitions)| {
            partitions.iter().map(|(&partition, &offset)| Position { topic: topic.clone(), partition, offset })
        })
    }
}
