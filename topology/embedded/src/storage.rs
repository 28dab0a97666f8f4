//! Topics in RocksDB. A record is CBOR under `e/TOPIC/PARTITION/` and its offset; one write batch is one commit.

use crate::database::Durability;
use crate::{Database, StateStore};
use bytes::Bytes;
use proofline_core::{Commit, Incoming, Lag, LogError, Outgoing, Partition, ProcessorSpec, Store, Topology};
use proofline_schemas::events::Position;
use rocksdb::WriteBatch;
use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const END_PREFIX: &str = "end/";
/// Room for a record's key and context, beside its value.
const RECORD_OVERHEAD_BYTES: usize = 256;

#[derive(PartialEq, Eq, Hash)]
struct TaskId {
    processor: String,
    partition: i32,
}

pub struct Storage {
    pub database: Arc<Database>,
    pub topology: Arc<Topology>,
    /// Held across a write, so that offsets are given out in the order of their commits.
    writer: Mutex<()>,
    progress: Mutex<Progress>,
    /// Wakes the commands that wait for any commit.
    committed: Condvar,
    /// Wakes a task when a record arrives in one of its inputs.
    arrived: HashMap<TaskId, Condvar>,
}

#[derive(Default)]
struct Progress {
    /// The next offset, by `TOPIC/PARTITION`.
    ends: HashMap<String, i64>,
    commits: u64,
    closing: bool,
}

impl Progress {
    fn end(&self, topic: &str, partition: i32) -> i64 {
        self.ends.get(&partition_key(topic, partition)).copied().unwrap_or(0)
    }
}

fn partition_key(topic: &str, partition: i32) -> String {
    format!("{topic}/{partition}")
}

impl Storage {
    pub fn open(database: Database, topology: Arc<Topology>) -> Result<Self, LogError> {
        let mut progress = Progress::default();
        for (place, end) in database.range(END_PREFIX.as_bytes(), b"", usize::MAX)? {
            progress.ends.insert(String::from_utf8_lossy(&place).into_owned(), offset_from(&end)?);
        }
        let mut arrived = HashMap::new();
        for input in topology.task_inputs() {
            arrived.insert(TaskId { processor: input.processor, partition: input.partition }, Condvar::new());
        }
        Ok(Self {
            database: Arc::new(database),
            topology,
            writer: Mutex::new(()),
            progress: Mutex::new(progress),
            committed: Condvar::new(),
            arrived,
        })
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes `records` together with what `batch` holds already.
    pub fn append(&self, mut batch: WriteBatch, records: &[Outgoing], durability: Durability) -> Result<(), LogError> {
        let _writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        let mut ends: HashMap<String, i64> = HashMap::new();
        for Outgoing { topic, partition, record } in records {
            let place = partition_key(topic, *partition);
            let mut key = format!("e/{place}/").into_bytes();
            let end = ends.entry(place).or_insert_with(|| self.progress().end(topic, *partition));
            key.extend(end.to_be_bytes());
            *end += 1;
            let mut value = Vec::with_capacity(record.value.len() + RECORD_OVERHEAD_BYTES);
            ciborium::into_writer(record, &mut value).map_err(|error| LogError(error.to_string()))?;
            batch.put(key, value);
        }
        for (place, end) in &ends {
            batch.put(format!("{END_PREFIX}{place}"), end.to_be_bytes());
        }
        self.database.write(batch, durability)?;

        let mut progress = self.progress();
        progress.ends.extend(ends);
        progress.commits += 1;
        drop(progress);
        self.committed.notify_all();
        for Outgoing { topic, partition, .. } in records {
            for spec in self.topology.processors.iter().filter(|spec| spec.inputs.contains(topic)) {
                let task = TaskId { processor: spec.name.clone(), partition: *partition };
                if let Some(arrived) = self.arrived.get(&task) {
                    arrived.notify_all();
                }
            }
        }
        Ok(())
    }

    pub fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        let prefix = format!("e/{}/", partition_key(&from.topic, from.partition));
        let decode = |(offset, value): (Vec<u8>, Bytes)| {
            let position = Position { offset: offset_from(&offset)?, ..from.clone() };
            let damaged = |error| LogError(format!("the record at {position} is damaged: {error}"));
            Ok(Incoming { record: ciborium::from_reader(&*value).map_err(damaged)?, position })
        };
        self.database.range(prefix.as_bytes(), &from.offset.to_be_bytes(), limit)?.into_iter().map(decode).collect()
    }

    pub fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError> {
        let fill = |lag: Lag| {
            let next = StateStore::new(self.database.clone(), &lag.processor, lag.partition).next_offset(&lag.topic)?;
            Ok(Lag { next, end: self.progress().end(&lag.topic, lag.partition).max(next), ..lag })
        };
        self.topology.task_inputs().filter(|lag| lag.processor == processor).map(fill).collect()
    }

    /// Waits for a commit other than `seen`, and returns the number of the latest.
    pub fn wait(&self, seen: u64, timeout: Duration) -> u64 {
        let waited =
            self.committed.wait_timeout_while(self.progress(), timeout, |now| now.commits == seen && !now.closing);
        let (progress, _) = waited.unwrap_or_else(PoisonError::into_inner);
        progress.commits
    }

    pub fn close(&self) {
        self.progress().closing = true;
        for arrived in self.arrived.values() {
            arrived.notify_all();
        }
        self.committed.notify_all();
    }

    pub fn is_closing(&self) -> bool {
        self.progress().closing
    }
}

fn offset_from(bytes: &[u8]) -> Result<i64, LogError> {
    bytes.try_into().map(i64::from_be_bytes).map_err(|_| LogError("an offset in the log is damaged".into()))
}

pub struct EmbeddedPartition {
    storage: Arc<Storage>,
    state: StateStore,
    task: TaskId,
    cursors: Vec<Position>,
    durable: bool,
}

impl EmbeddedPartition {
    pub fn open(storage: Arc<Storage>, spec: &ProcessorSpec, partition: i32) -> Result<Self, LogError> {
        let state = StateStore::new(storage.database.clone(), &spec.name, partition);
        let cursors = state.cursors_of(spec, partition)?;
        let task = TaskId { processor: spec.name.clone(), partition };
        Ok(Self { storage, state, task, cursors, durable: spec.durable })
    }

    /// Waits until an input has a record, and returns the index of the first that has.
    fn wait_for_input(&self, timeout: Duration) -> Option<usize> {
        let ready = |now: &Progress| self.cursors.iter().position(|at| at.offset < now.end(&at.topic, at.partition));
        let idle = |now: &mut Progress| !now.closing && ready(now).is_none();
        let waited = self.storage.arrived[&self.task].wait_timeout_while(self.storage.progress(), timeout, idle);
        let (progress, _) = waited.unwrap_or_else(PoisonError::into_inner);
        ready(&progress)
    }
}

impl Store for EmbeddedPartition {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        self.state.get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        self.state.scan(prefix)
    }
}

impl Partition for EmbeddedPartition {
    fn next(&mut self, wait: Duration) -> Result<Option<Incoming>, LogError> {
        let Some(input) = self.wait_for_input(wait) else { return Ok(None) };
        let cursor = &mut self.cursors[input];
        let found = self.storage.read(cursor, 1)?.pop();
        let found = found.ok_or_else(|| LogError(format!("the record at {cursor} is missing")))?;
        cursor.offset = found.position.offset + 1;
        Ok(Some(found))
    }

    fn commit(&mut self, commit: Commit) -> Result<(), LogError> {
        let mut batch = WriteBatch::default();
        self.state.stage(&mut batch, &commit.state);
        let must_sync = self.durable && !commit.outputs.is_empty();
        let durability = if must_sync { Durability::Synced } else { Durability::Buffered };
        self.storage.append(batch, &commit.outputs, durability)
    }
}
