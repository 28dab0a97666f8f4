//! One task's partition on Kafka.

use crate::changelog;
use crate::cluster::{Cluster, Diagnostics, changelog_of};
use crate::disposal::Disposable;
use crate::producer::Sender;
use crate::reader::{Reader, TopicPartition, incoming, is_transient};
use bytes::Bytes;
use proofline_core::{Commit, Incoming, LogError, Partition, ProcessorSpec, Store};
use proofline_embedded::StateStore;
use proofline_schemas::events::Position;
use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::Producer;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The time for each step of a transaction. When it passes the task starts over, which settles the transaction either way.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(15);
/// An input that has this much waiting is paused, so that a backlog in one never hides another.
const BUFFER_BYTES: usize = 2 << 20;
const MARKER_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// After this long with no record, another client is asked whether one is waiting.
const QUIET: Duration = Duration::from_secs(10);

struct Input {
    topic: String,
    /// The offset after the last record that was fetched.
    fetched: i64,
    /// The end of the partition, when it was last seen to hold nothing more.
    empty_until: i64,
    waiting: VecDeque<Incoming>,
    bytes: usize,
    paused: bool,
}

pub struct KafkaPartition {
    cluster: Cluster,
    partition: i32,
    changelog: String,
    state: StateStore,
    sender: Disposable<Sender>,
    consumer: Disposable<BaseConsumer<Diagnostics>>,
    reader: Arc<Reader>,
    quiet_since: Instant,
    /// A record that was waiting, and had not been fetched, at the last look.
    overdue: Option<Position>,
    /// Most urgent first.
    inputs: Vec<Input>,
}

/// The end of a changelog, once no transaction is open in it. The last owner's transaction is decided by now, but its
/// markers may still be on their way.
fn stable_end(reader: &Reader, changelog: &str, partition: i32) -> Result<i64, LogError> {
    let started = Instant::now();
    loop {
        let ends = reader.ends(&[TopicPartition { topic: changelog, partition }])?;
        if let [end] = ends[..]
            && end.stable >= end.written
        {
            return Ok(end.stable);
        }
        if started.elapsed() > TRANSACTION_TIMEOUT {
            return Err(LogError(format!("{changelog}/{partition} has an open transaction")));
        }
        std::thread::sleep(MARKER_POLL_INTERVAL);
    }
}

impl KafkaPartition {
    /// Fences the task's last owner, and restores all that it committed.
    pub fn open(
        cluster: &Cluster,
        reader: &Arc<Reader>,
        spec: &ProcessorSpec,
        partition: i32,
        state: StateStore,
    ) -> Result<Self, LogError> {
        let sender =
            Disposable::from(Sender::transactional(cluster, &format!("{}-{partition}", cluster.group(&spec.name)))?);
        sender.producer.init_transactions(TRANSACTION_TIMEOUT).map_err(cluster.failed("start transactions"))?;

        let changelog = changelog_of(&spec.name);
        let end = stable_end(reader, &changelog, partition)?;
        if changelog::checkpoint(&state)? > end {
            return Err(LogError(format!(
                "the local state is ahead of {changelog}/{partition}, so the brokers have lost records"
            )));
        }
        changelog::catch_up(reader, &changelog, partition, &state, end)?;

        // It is assigned by hand and never joins the group, which only lends its name to the committed offsets.
        let tuning = [("queued.max.messages.kbytes", "4096"), ("fetch.queue.backoff.ms", "10")];
        let consumer = Disposable::from(cluster.consumer(cluster.diagnostics.clone(), &spec.name, &tuning, &[])?);
        let cursors = state.cursors_of(spec, partition)?;
        let starts =
            cluster.list(cursors.iter().map(|at| (at.topic.as_str(), partition, Offset::Offset(at.offset))))?;
        consumer.assign(&starts).map_err(cluster.failed("read"))?;
        let inputs = cursors.into_iter().map(|at| Input {
            topic: at.topic,
            fetched: at.offset,
            empty_until: 0,
            waiting: VecDeque::new(),
            bytes: 0,
            paused: false,
        });
        Ok(Self {
            cluster: cluster.clone(),
            partition,
            changelog,
            state,
            sender,
            consumer,
            reader: reader.clone(),
            quiet_since: Instant::now(),
            overdue: None,
            inputs: inputs.collect(),
        })
    }

    /// A consumer that has stopped fetching looks just like an empty topic, so its silence is checked.
    fn check_silence(&mut self) -> Result<(), LogError> {
        // Brokers that are down explain the silence.
        let waiting = self.first_unfetched().unwrap_or_default();
        self.quiet_since = Instant::now();
        let overdue_before = std::mem::replace(&mut self.overdue, waiting);
        if let Some(position) = &self.overdue
            && self.overdue == overdue_before
        {
            return Err(LogError(format!("the record at {position} is committed, but the consumer does not fetch it")));
        }
        Ok(())
    }

    fn first_unfetched(&mut self) -> Result<Option<Position>, LogError> {
        let partitions: Vec<_> =
            self.inputs.iter().map(|input| TopicPartition { topic: &input.topic, partition: self.partition }).collect();
        let ends = self.reader.ends(&partitions)?;
        for (input, end) in self.inputs.iter_mut().zip(ends) {
            if end.stable <= input.fetched.max(input.empty_until) {
                continue;
            }
            let from = Position { topic: input.topic.clone(), partition: self.partition, offset: input.fetched };
            match self.reader.read(&from, 1)?.pop() {
                Some(record) => return Ok(Some(record.position)),
                None => input.empty_until = end.stable,
            }
        }
        Ok(None)
    }

    /// Moves what has been fetched into the inputs' buffers, waiting only if they are all empty.
    fn fill(&mut self, wait: Duration) -> Result<(), LogError> {
        let mut wait = if self.inputs.iter().all(|input| input.waiting.is_empty()) { wait } else { Duration::ZERO };
        while let Some(polled) = self.consumer.poll(wait) {
            wait = Duration::ZERO;
            let record = match polled {
                Ok(message) => incoming(&self.cluster, &message),
                Err(error) if is_transient(&error) => continue,
                Err(error) => return Err(self.cluster.failed("read")(error)),
            };
            let Some(input) = self.inputs.iter_mut().find(|input| input.topic == record.position.topic) else {
                continue;
            };
            input.fetched = record.position.offset + 1;
            self.quiet_since = Instant::now();
            input.bytes += record.record.value.len();
            input.waiting.push_back(record);
            if input.bytes > BUFFER_BYTES && !input.paused {
                input.paused = true;
                let place = self.cluster.list([(input.topic.as_str(), self.partition, Offset::Invalid)])?;
                self.consumer.pause(&place).map_err(self.cluster.failed("pause"))?;
            }
        }
        Ok(())
    }
}

impl Store for KafkaPartition {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        self.state.get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        self.state.scan(prefix)
    }
}

impl Partition for KafkaPartition {
    fn next(&mut self, wait: Duration) -> Result<Option<Incoming>, LogError> {
        self.sender.producer.poll(Duration::ZERO);
        self.fill(wait)?;
        let Some(input) = self.inputs.iter_mut().find(|input| !input.waiting.is_empty()) else {
            if self.quiet_since.elapsed() > QUIET {
                self.check_silence()?;
            }
            return Ok(None);
        };
        let record = input.waiting.pop_front();
        input.bytes -= record.as_ref().map_or(0, |record| record.record.value.len());
        if input.bytes < BUFFER_BYTES / 2 && input.paused {
            input.paused = false;
            let place = self.cluster.list([(input.topic.as_str(), self.partition, Offset::Invalid)])?;
            self.consumer.resume(&place).map_err(self.cluster.failed("resume"))?;
        }
        Ok(record)
    }

    /// The work is done before the transaction opens, so no analysis can make it time out.
    fn commit(&mut self, Commit { outputs, state, offsets }: Commit) -> Result<(), LogError> {
        let producer = &self.sender.producer;
        let failed = self.cluster.failed("commit");
        producer.begin_transaction().map_err(&failed)?;
        for output in &outputs {
            self.sender.send_event(output)?;
        }
        for (key, value) in &state {
            self.sender.send(&self.changelog, self.partition, key, value.as_deref(), None)?;
        }
        // The changelog holds the offsets that count. These are for Kafka's tools, and for lag.
        if !offsets.is_empty()
            && let Some(group) = self.consumer.group_metadata()
        {
            let list = self
                .cluster
                .list(offsets.iter().map(|(topic, next)| (topic.as_str(), self.partition, Offset::Offset(*next))))?;
            producer.send_offsets_to_transaction(&list, &group, TRANSACTION_TIMEOUT).map_err(&failed)?;
        }
        let changelog_end = self.sender.await_delivery(TRANSACTION_TIMEOUT)?;
        producer.commit_transaction(TRANSACTION_TIMEOUT).map_err(&failed)?;
        if let Some(end) = changelog_end {
            changelog::apply(&self.state, state, end)?;
        }
        Ok(())
    }
}
