//! A log that lives in one process's memory.

use crate::{Commit, Incoming, Lag, Log, LogError, Outgoing, Partition, ProcessorSpec, Record, Store, Topology};
use bytes::Bytes;
use proofline_schemas::events::Position;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// One partition of a topic, or of a processor's state.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct PartitionId {
    name: String,
    partition: i32,
}

impl PartitionId {
    fn new(name: &str, partition: i32) -> Self {
        Self { name: name.to_owned(), partition }
    }
}

pub struct MemoryLog {
    topology: Topology,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    records: BTreeMap<PartitionId, Vec<Record>>,
    state: BTreeMap<PartitionId, BTreeMap<String, Bytes>>,
    commits_until_failure: Option<u32>,
}

impl Contents {
    fn append(&mut self, records: Vec<Outgoing>) {
        for Outgoing { topic, partition, record } in records {
            self.records.entry(PartitionId { name: topic, partition }).or_default().push(record);
        }
    }

    fn scan(&self, task: &PartitionId, prefix: &str) -> Vec<(String, Bytes)> {
        let entries = self.state.get(task).into_iter().flat_map(|state| state.range(prefix.to_owned()..));
        entries
            .take_while(|(key, _)| key.starts_with(prefix))
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    }
}

impl MemoryLog {
    pub fn new(topology: Topology) -> Self {
        Self { topology, contents: Mutex::default() }
    }

    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes one commit fail, after `skipped` more have succeeded.
    pub fn fail_commit(&self, skipped: u32) {
        self.lock().commits_until_failure = Some(skipped);
    }

    pub fn set_state(&self, processor: &str, partition: i32, key: &str, value: &impl serde::Serialize) {
        let value = serde_json::to_vec(value).expect("state is JSON").into();
        self.lock().state.entry(PartitionId::new(processor, partition)).or_default().insert(key.to_owned(), value);
    }
}

impl Log for MemoryLog {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn append(&self, records: Vec<Outgoing>) -> Result<(), LogError> {
        self.lock().append(records);
        Ok(())
    }

    fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        let contents = self.lock();
        let records = contents.records.get(&PartitionId::new(&from.topic, from.partition));
        let records = records.and_then(|records| records.get(from.offset as usize..)).unwrap_or_default();
        let placed = |(offset, record): (i64, &Record)| Incoming {
            position: Position { offset, ..from.clone() },
            record: record.clone(),
        };
        Ok((from.offset..).zip(records).take(limit).map(placed).collect())
    }

    fn state(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        let contents = self.lock();
        let partitions = (0..self.topology.partitions).map(|partition| PartitionId::new(processor, partition));
        let mut entries: Vec<_> = partitions.flat_map(|task| contents.scan(&task, prefix)).collect();
        entries.sort();
        Ok(entries)
    }

    fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError> {
        let contents = self.lock();
        let mut lags: Vec<Lag> = self.topology.task_inputs().filter(|lag| lag.processor == processor).collect();
        for lag in &mut lags {
            let key = crate::offset_key(&lag.topic);
            let state = contents.state.get(&PartitionId::new(processor, lag.partition));
            if let Some(offset) = state.and_then(|state| state.get(&key)) {
                lag.next = crate::log::parse_state(&key, offset)?;
            }
            if let Some(records) = contents.records.get(&PartitionId::new(&lag.topic, lag.partition)) {
                lag.end = records.len() as i64;
            }
        }
        Ok(lags)
    }

    fn wait(&self, _: Duration) -> Result<(), LogError> {
        Err(LogError("nothing runs on a log in memory unless its driver is told to".into()))
    }
}

pub struct MemoryPartition {
    log: Arc<MemoryLog>,
    task: PartitionId,
    cursors: Vec<Position>,
}

impl MemoryPartition {
    pub fn open(log: Arc<MemoryLog>, spec: &ProcessorSpec, partition: i32) -> Self {
        let mut opened = Self { log, task: PartitionId::new(&spec.name, partition), cursors: Vec::new() };
        opened.cursors = opened.cursors_of(spec, partition).expect("offsets are numbers");
        opened
    }
}

impl Store for MemoryPartition {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        Ok(self.log.lock().state.get(&self.task).and_then(|state| state.get(key).cloned()))
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        Ok(self.log.lock().scan(&self.task, prefix))
    }
}

impl Partition for MemoryPartition {
    fn next(&mut self, _: Duration) -> Result<Option<Incoming>, LogError> {
        for cursor in &mut self.cursors {
            if let Some(found) = self.log.read(cursor, 1)?.pop() {
                cursor.offset += 1;
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn commit(&mut self, commit: Commit) -> Result<(), LogError> {
        let mut contents = self.log.lock();
        if let Some(remaining) = contents.commits_until_failure {
            contents.commits_until_failure = remaining.checked_sub(1);
            if remaining == 0 {
                return Err(LogError("this commit was told to fail".into()));
            }
        }
        contents.append(commit.outputs);
        let state = contents.state.entry(self.task.clone()).or_default();
        for (key, value) in commit.state {
            match value {
                Some(value) => state.insert(key, value),
                None => state.remove(&key),
            };
        }
        Ok(())
    }
}
