//! Kafka as commands see it.

use crate::changelog::{catch_up, open_free_slot};
use crate::cluster::{Cluster, Diagnostics, REQUEST_TIMEOUT, changelog_of};
use crate::partition::KafkaPartition;
use crate::producer::Sender;
use crate::reader::{End, Reader, TopicPartition};
use crate::workers::Workers;
use bytes::Bytes;
use proofline_core::{
    Incoming, Lag, Log, LogError, Outgoing, Partition, ProcessorSpec, Processors, RetryPolicy, Topology,
};
use proofline_embedded::{Database, StateStore};
use proofline_schemas::events::Position;
use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use std::collections::{BTreeMap, btree_map};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(40);
/// How long a read of state waits for a commit that is under way. One whose worker died is left out.
const COMMIT_TIMEOUT: Duration = Duration::from_millis(500);
const COMMIT_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct KafkaLog {
    cluster: Cluster,
    topology: Arc<Topology>,
    /// Local state for this deployment.
    directory: PathBuf,
    reader: Arc<Reader>,
    sender: Mutex<Option<Sender>>,
    replica: Mutex<Option<Arc<Database>>>,
    groups: Mutex<Groups>,
}

#[derive(Default)]
struct Groups {
    /// A client for each processor's group, to ask for its offsets.
    clients: BTreeMap<String, BaseConsumer<Diagnostics>>,
    /// For each input of a task, the offsets that were last found to hold only transaction markers.
    known_empty: BTreeMap<TaskInput, std::ops::Range<i64>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TaskInput {
    processor: String,
    topic: String,
    partition: i32,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl KafkaLog {
    /// The partition count is the deployment's, whatever `topology` says.
    pub fn connect(cluster: Cluster, mut topology: Topology, state_directory: &Path) -> Result<Self, LogError> {
        let reader = Reader::new(&cluster)?;
        let absent =
            || LogError("these brokers have no Proofline topics; create them with `proofline topology apply`".into());
        let applied = cluster.deployment(&reader, &reader.topics()?)?.ok_or_else(absent)?;
        topology.partitions = applied.partitions;
        let directory = state_directory.join(applied.deployment.replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
        Ok(Self {
            cluster,
            topology: Arc::new(topology),
            directory,
            reader: Arc::new(reader),
            sender: Mutex::default(),
            replica: Mutex::default(),
            groups: Mutex::default(),
        })
    }

    /// Joins each processor's group, unless the topics would break replay. Dropping the result stops them cleanly.
    pub fn start_workers(&self, processors: Processors, retry: RetryPolicy) -> Result<Workers, LogError> {
        self.cluster.verify(&self.reader, &self.topology)?;
        Workers::start(&self.cluster, &self.topology, &self.directory, processors, retry)
    }

    /// A task's partition, while its processor has no worker. One that starts later takes it back, and commits fail.
    pub fn take_over(
        &self,
        spec: &ProcessorSpec,
        partition: i32,
        local: StateStore,
    ) -> Result<Box<dyn Partition>, LogError> {
        let client = self.cluster.consumer(self.cluster.diagnostics.clone(), &spec.name, &[], &[])?;
        let groups = client
            .fetch_group_list(Some(&self.cluster.group(&spec.name)), REQUEST_TIMEOUT)
            .map_err(self.cluster.failed("list a group's members"))?;
        if groups.groups().iter().any(|group| !["Empty", "Dead"].contains(&group.state())) {
            return Err(LogError(format!("{} has a worker; stop it first", spec.name)));
        }
        Ok(Box::new(KafkaPartition::open(&self.cluster, &self.reader, spec, partition, local)?))
    }

    /// Where partitions end, after a short wait for the transactions that are open in them now.
    fn ends_after_commits(&self, partitions: &[TopicPartition]) -> Result<Vec<End>, LogError> {
        let started = Instant::now();
        let first = self.reader.ends(partitions)?;
        let mut ends = first.clone();
        while ends.iter().zip(&first).any(|(now, first)| now.stable < first.written)
            && started.elapsed() < COMMIT_TIMEOUT
        {
            std::thread::sleep(COMMIT_POLL_INTERVAL);
            ends = self.reader.ends(partitions)?;
        }
        Ok(ends)
    }
}

impl Log for KafkaLog {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn append(&self, records: Vec<Outgoing>) -> Result<(), LogError> {
        let mut slot = lock(&self.sender);
        // A sender that failed is dropped with whatever it still holds.
        let sender = match slot.take() {
            Some(sender) => sender,
            None => Sender::plain(&self.cluster)?,
        };
        sender.append(&records)?;
        *slot = Some(sender);
        Ok(())
    }

    fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        self.reader.read(from, limit)
    }

    fn state(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        let mut replica = lock(&self.replica);
        let database = match replica.take() {
            Some(database) => database,
            None => open_free_slot(&self.directory.join("replica"))?,
        };
        let database = replica.insert(database);
        let tasks = self.topology.processor(processor).map_or(0, |spec| self.topology.tasks_of(spec));
        let topic = changelog_of(processor);
        let partitions: Vec<_> = (0..tasks).map(|partition| TopicPartition { topic: &topic, partition }).collect();
        for (partition, end) in (0..).zip(self.ends_after_commits(&partitions)?) {
            let state = StateStore::new(database.clone(), processor, partition);
            catch_up(&self.reader, &topic, partition, &state, end.stable)?;
        }
        StateStore::scan_all(database, processor, tasks, prefix)
    }

    fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError> {
        let mut lags: Vec<_> = self.topology.task_inputs().filter(|lag| lag.processor == processor).collect();
        let Groups { clients, known_empty } = &mut *lock(&self.groups);
        let client = match clients.entry(processor.to_owned()) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(slot) => {
                // This isolation level does not wait for offsets that an open transaction holds.
                let settings = [("isolation.level", "read_uncommitted")];
                slot.insert(self.cluster.consumer(self.cluster.diagnostics.clone(), processor, &[], &settings)?)
            }
        };
        let list = self.cluster.list(lags.iter().map(|lag| (lag.topic.as_str(), lag.partition, Offset::Invalid)))?;
        let committed =
            client.committed_offsets(list, REQUEST_TIMEOUT).map_err(self.cluster.failed("read a group's offsets"))?;
        let partitions: Vec<_> =
            lags.iter().map(|lag| TopicPartition { topic: &lag.topic, partition: lag.partition }).collect();
        let ends = self.reader.ends(&partitions)?;

        for (lag, end) in lags.iter_mut().zip(ends) {
            let offset =
                committed.find_partition(&self.cluster.topic(&lag.topic), lag.partition).map(|entry| entry.offset());
            let next = if let Some(Offset::Offset(next)) = offset { next } else { 0 };
            let input =
                TaskInput { processor: lag.processor.clone(), topic: lag.topic.clone(), partition: lag.partition };
            let unread = next..end.stable;
            // A commit marker takes an offset too, so only a read tells whether a record waits.
            let mut waiting = None;
            if !unread.is_empty() && known_empty.get(&input) != Some(&unread) {
                let from = Position { topic: lag.topic.clone(), partition: lag.partition, offset: next };
                waiting = self.reader.read(&from, 1)?.pop();
            }
            match waiting {
                Some(first) => lag.next = first.position.offset,
                None => {
                    known_empty.insert(input, unread);
                    lag.next = end.stable.max(next);
                }
            }
            lag.end = end.written.max(lag.next);
        }
        Ok(lags)
    }

    fn wait(&self, timeout: Duration) -> Result<(), LogError> {
        std::thread::sleep(timeout.min(POLL_INTERVAL));
        Ok(())
    }
}
