//! Reads committed records by position, and asks where partitions end.

use crate::cluster::{Cluster, Diagnostics, REQUEST_TIMEOUT};
use crate::producer::CONTEXT_HEADER;
use bytes::Bytes;
use proofline_core::{Incoming, LogError, Record};
use proofline_schemas::events::Position;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{Message, Offset};
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Enough polls to take every error that a client has queued.
const POLLS_TO_DRAIN_ERRORS: usize = 100;

/// One partition of a topic, which is named without the deployment's prefix.
pub struct TopicPartition<'a> {
    pub topic: &'a str,
    pub partition: i32,
}

/// Where a partition ends.
#[derive(Debug, Clone, Copy)]
pub struct End {
    /// No transaction is open below this.
    pub stable: i64,
    pub written: i64,
}

pub struct Reader {
    cluster: Cluster,
    /// It is assigned one partition at a time, under `reading`.
    committed: BaseConsumer<Diagnostics>,
    reading: Mutex<()>,
    uncommitted: BaseConsumer<Diagnostics>,
}

pub fn incoming(cluster: &Cluster, message: &BorrowedMessage) -> Incoming {
    let header =
        message.headers().and_then(|headers| headers.iter().find(|header| header.key == CONTEXT_HEADER)?.value);
    let record = Record {
        key: String::from_utf8_lossy(message.key().unwrap_or_default()).into_owned(),
        value: Bytes::copy_from_slice(message.payload().unwrap_or_default()),
        context: header.and_then(|json| serde_json::from_slice(json).ok()),
    };
    let topic = cluster.unprefixed(message.topic()).to_owned();
    Incoming { position: Position { topic, partition: message.partition(), offset: message.offset() }, record }
}

/// Whether librdkafka will get over this error on its own.
pub fn is_transient(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::*;
    let KafkaError::MessageConsumption(code) = error else { return false };
    !matches!(code, AutoOffsetReset | OffsetOutOfRange | TopicAuthorizationFailed | BadCompression)
}

impl Reader {
    pub fn new(cluster: &Cluster) -> Result<Self, LogError> {
        // The end of a partition shows only when a fetch comes back empty.
        let to_the_end = [("enable.partition.eof", "true"), ("fetch.wait.max.ms", "2")];
        let tuning =
            [("queued.max.messages.kbytes", "8192"), ("fetch.queue.backoff.ms", "5"), ("fetch.error.backoff.ms", "50")];
        Ok(Self {
            committed: cluster.consumer(cluster.diagnostics.clone(), "reader", &tuning, &to_the_end)?,
            uncommitted: cluster.consumer(
                cluster.diagnostics.clone(),
                "reader",
                &[],
                &[("isolation.level", "read_uncommitted")],
            )?,
            reading: Mutex::new(()),
            cluster: cluster.clone(),
        })
    }

    /// The partition count of every topic.
    pub fn topics(&self) -> Result<BTreeMap<String, i32>, LogError> {
        let metadata = self.uncommitted.fetch_metadata(None, REQUEST_TIMEOUT).map_err(|_| self.unreachable())?;
        Ok(metadata.topics().iter().map(|topic| (topic.name().to_owned(), topic.partitions().len() as i32)).collect())
    }

    fn unreachable(&self) -> LogError {
        // Polling hands the client's own errors to the diagnostics.
        for _ in 0..POLLS_TO_DRAIN_ERRORS {
            let _ = self.uncommitted.poll(Duration::ZERO);
        }
        self.cluster.unreachable()
    }

    /// The end of each partition as one consumer sees it, which depends on its isolation level.
    fn end_offsets(
        &self,
        consumer: &BaseConsumer<Diagnostics>,
        partitions: &[TopicPartition],
        started: Instant,
    ) -> Result<Vec<i64>, LogError> {
        loop {
            let list = self.cluster.list(partitions.iter().map(|at| (at.topic, at.partition, Offset::End)))?;
            let answer = consumer.offsets_for_times(list, REQUEST_TIMEOUT.saturating_sub(started.elapsed())).ok();
            let offset_of = |at: &TopicPartition| {
                let entry = answer.as_ref()?.find_partition(&self.cluster.topic(at.topic), at.partition)?;
                if let Offset::Offset(offset) = entry.offset() { Some(offset) } else { None }
            };
            match partitions.iter().map(offset_of).collect::<Option<Vec<_>>>() {
                Some(offsets) => return Ok(offsets),
                None if started.elapsed() >= REQUEST_TIMEOUT => return Err(self.unreachable()),
                // A partition is between leaders.
                None => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }

    pub fn ends(&self, partitions: &[TopicPartition]) -> Result<Vec<End>, LogError> {
        let started = Instant::now();
        let written = self.end_offsets(&self.uncommitted, partitions, started)?;
        let stable = self.end_offsets(&self.committed, partitions, started)?;
        Ok(std::iter::zip(stable, written).map(|(stable, written)| End { stable, written }).collect())
    }

    /// Shows `visit` each committed record from a position on, until it breaks or the partition ends.
    pub fn visit(
        &self,
        from: &Position,
        visit: &mut dyn FnMut(&BorrowedMessage) -> ControlFlow<()>,
    ) -> Result<(), LogError> {
        let _reading = self.reading.lock().unwrap_or_else(PoisonError::into_inner);
        let start = self.cluster.list([(from.topic.as_str(), from.partition, Offset::Offset(from.offset))])?;
        self.committed.assign(&start).map_err(self.cluster.failed("read"))?;
        let mut heard = Instant::now();
        let outcome = loop {
            match self.committed.poll(POLL_INTERVAL) {
                Some(Ok(message)) if visit(&message).is_break() => break Ok(()),
                Some(Ok(_)) => heard = Instant::now(),
                Some(Err(KafkaError::PartitionEOF(_))) => break Ok(()),
                Some(Err(error)) if !is_transient(&error) => {
                    break Err(self.cluster.failed("read")(format!("{from}: {error}")));
                }
                _ if heard.elapsed() > REQUEST_TIMEOUT => break Err(self.unreachable()),
                _ => {}
            }
        };
        self.committed.unassign().map_err(self.cluster.failed("read"))?;
        outcome
    }

    pub fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        let mut records = Vec::new();
        self.visit(from, &mut |message| {
            records.push(incoming(&self.cluster, message));
            if records.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(records)
    }
}
