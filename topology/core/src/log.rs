//! What a log must do: [`Partition`] for the task that owns a partition, [`Log`] for commands.

use crate::{Fault, ProcessorSpec, Topology};
use bytes::Bytes;
use proofline_schemas::events::{self, Context, Envelope, Event, Position};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
#[error("{0}")]
pub struct LogError(pub String);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub key: String,
    pub value: Bytes,
    /// A copy of the event's context, so that its request can be failed even if the value cannot be decoded.
    pub context: Option<Context>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outgoing {
    pub topic: String,
    pub partition: i32,
    pub record: Record,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incoming {
    pub position: Position,
    pub record: Record,
}

impl Incoming {
    pub fn is<E: Event>(&self) -> bool {
        events::is::<E>(&self.record.value)
    }

    pub fn decode<E: Event>(&self) -> Result<Envelope<E>, Fault> {
        Ok(events::decode(&self.record.value)?)
    }
}

/// Takes effect whole or not at all.
#[derive(Debug, Default)]
pub struct Commit {
    pub outputs: Vec<Outgoing>,
    /// `None` deletes. Input offsets are state too, under [`offset_key`].
    pub state: BTreeMap<String, Option<Bytes>>,
    /// The same offsets by topic: where each input is read next.
    pub offsets: BTreeMap<String, i64>,
}

/// The state key of a task's next offset in `topic`. Keys that start with `@` belong to the runtime.
pub fn offset_key(topic: &str) -> String {
    format!("@offset/{topic}")
}

/// One task's committed state.
pub trait Store {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError>;
    /// The entries whose keys start with `prefix`, in key order.
    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError>;

    fn next_offset(&self, topic: &str) -> Result<i64, LogError> {
        let key = offset_key(topic);
        match self.get(&key)? {
            Some(value) => parse_state(&key, &value),
            None => Ok(0),
        }
    }

    /// Where the task reads each of its inputs next.
    fn cursors_of(&self, spec: &ProcessorSpec, partition: i32) -> Result<Vec<Position>, LogError> {
        let mut cursors = Vec::new();
        for topic in &spec.inputs {
            cursors.push(Position { topic: topic.clone(), partition, offset: self.next_offset(topic)? });
        }
        Ok(cursors)
    }
}

/// One partition of each of a processor's inputs, with its state. After an error it must be opened again.
pub trait Partition: Store + Send {
    /// The next record of the most urgent input that has one. It may return `None` before `wait` is over.
    fn next(&mut self, wait: Duration) -> Result<Option<Incoming>, LogError>;
    fn commit(&mut self, commit: Commit) -> Result<(), LogError>;
}

/// How far one task is behind in one input.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lag {
    pub processor: String,
    pub topic: String,
    pub partition: i32,
    /// The offset of the first record that waits, or `end` if none does.
    pub next: i64,
    pub end: i64,
}

pub trait Log: Send + Sync {
    fn topology(&self) -> &Topology;
    /// The records are durable when this returns. After an error they may have arrived: appending again is harmless.
    fn append(&self, records: Vec<Outgoing>) -> Result<(), LogError>;
    /// Up to `limit` committed records from a position on. Offsets have gaps; an empty answer is the end.
    fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError>;
    /// A processor's committed state under a prefix, from all its partitions, in key order.
    fn state(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError>;
    fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError>;
    /// Lets the processors work, and returns when something may have changed or `timeout` has passed.
    fn wait(&self, timeout: Duration) -> Result<(), LogError>;
}

pub(crate) fn parse_state<T: DeserializeOwned>(key: &str, value: &[u8]) -> Result<T, LogError> {
    serde_json::from_slice(value).map_err(|error| LogError(format!("the state under {key} cannot be read: {error}")))
}

/// Typed access to any log.
pub trait LogExt: Log {
    fn publish<E: Event>(&self, context: &Context, event: E) -> Result<(), LogError> {
        self.append(self.topology().records_of(context, event)?)
    }

    fn record_at(&self, position: &Position) -> Result<Incoming, LogError> {
        match self.read(position, 1)?.pop() {
            Some(found) if found.position == *position => Ok(found),
            _ => Err(LogError(format!("the log has no record at {position}"))),
        }
    }

    fn event_at<E: Event>(&self, position: &Position) -> Result<Envelope<E>, LogError> {
        self.record_at(position)?.decode().map_err(|fault| LogError(format!("{position}: {fault}")))
    }

    /// Waits until each of `processors` in turn has consumed what its inputs held when its turn came, and then what
    /// it sent itself. `waiting` is told the processor and its backlog.
    fn settle(&self, processors: &[&str], waiting: &mut dyn FnMut(&str, i64)) -> Result<(), LogError> {
        for &name in processors {
            let spec = self.topology().processor(name);
            let feeds_itself = spec.is_some_and(|spec| spec.outputs.iter().any(|topic| spec.inputs.contains(topic)));
            drain(self, name, waiting)?;
            if feeds_itself {
                drain(self, name, waiting)?;
            }
        }
        Ok(())
    }
}

/// Waits until a processor has consumed what its inputs hold now.
fn drain<L: Log + ?Sized>(log: &L, processor: &str, waiting: &mut dyn FnMut(&str, i64)) -> Result<(), LogError> {
    let goal = log.lag(processor)?;
    let mut backlog: i64 = goal.iter().map(|goal| goal.end - goal.next).sum();
    while backlog > 0 {
        waiting(processor, backlog);
        log.wait(Duration::from_millis(100))?;
        let current = log.lag(processor)?;
        backlog = current.iter().zip(&goal).map(|(now, goal)| (goal.end - now.next).max(0)).sum();
    }
    Ok(())
}

impl<L: Log + ?Sized> LogExt for L {}
