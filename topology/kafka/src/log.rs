//! Kafka as commands see it.

use crate::changelog::{catch_up, open_free_slot};
use crate::cluster::{Cluster, Diagnostics, PATIENCE, changelog_of};
use crate::partition::KafkaPartition;
use crate::producer::Sender;
use crate::reader::Reader;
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
const COMMIT_PATIENCE: Duration = Duration::from_millis(500);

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
    /// By the position that a task reads next: the offset below which only transaction markers follow it.
    empty_until: BTreeMap<(String, String, i32), (i64, i64)>,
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
        let (sender, replica, groups) = Default::default();
        Ok(Self { cluster, topology: Arc::new(topology), directory, reader: Arc::new(reader), sender, replica, groups })
    }

    /// Joins each processor's group, unless the topics would break replay. Dropping the result stops them cleanly.
    pub fn start_workers(&self, processors: Processors, retry: RetryPolicy) -> Result<Workers, LogError> {
        self.cluster.verify(&self.reader, &self.topology)?;
        Workers::start(&self.cluster, &self.topology, &self.directory, processors, retry)
    }

    /// A task's partition, while its processor has no worker. One that starts later takes it back, and commits fail.
    pub fn seize(
        &self,
        spec: &ProcessorSpec,
        partition: i32,
        local: StateStore,
    ) -> Result<Box<dyn Partition>, LogError> {
        let client = self.cluster.consumer(self.cluster.diagnostics.clone(), &spec.name, &[], &[])?;
        let groups = client
            .fetch_group_list(Some(&self.cluster.group(&spec.name)), PATIENCE)
            .map_err(self.cluster.failed("list a group's members"))?;
        if groups.groups().iter().any(|group| !["Empty", "Dead"].contains(&group.state())) {
            return Err(LogError(format!("{} has a worker; stop it first", spec.name)));
        }
        Ok(Box::new(KafkaPartition::open(&self.cluster, &self.reader, spec, partition, local)?))
    }
}

impl Log for KafkaLog {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn append(&self, records: Vec<Outgoing>) -> Result<(), LogError> {
        let mut slot = lock(&self.sender);
        // A sender that failed is dropped with whatever it still holds.
        let sender = slot.take().map_or_else(|| Sender::plain(&self.cluster), Ok)?;
        sender.append(&records)?;
        *slot = Some(sender);
        Ok(())
    }

    fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        self.reader.read(from, limit)
    }

    fn state(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        let mut replica = lock(&self.replica);
        let database = replica.clone().map_or_else(|| open_free_slot(&self.directory.join("replica")), Ok)?;
        let database = replica.insert(database);
        let tasks = self.topology.processor(processor).map_or(0, |spec| self.topology.tasks_of(spec));
        let topic = changelog_of(processor);
        let places: Vec<_> = (0..tasks).map(|partition| (topic.as_str(), partition)).collect();

        let (started, first) = (Instant::now(), self.reader.ends(&places)?);
        let mut ends = first.clone();
        while ends.iter().zip(&first).any(|(now, first)| now.stable < first.written)
            && started.elapsed() < COMMIT_PATIENCE
        {
            std::thread::sleep(Duration::from_millis(5));
            ends = self.reader.ends(&places)?;
        }
        for (partition, end) in (0..).zip(ends) {
            catch_up(
                &self.reader,
                &topic,
                partition,
                &StateStore::new(database.clone(), processor, partition),
                end.stable,
            )?;
        }
        StateStore::scan_all(database, processor, tasks, prefix)
    }

    fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError> {
        let mut lags: Vec<_> = self.topology.task_inputs().filter(|lag| lag.processor == processor).collect();
        let Groups { clients, empty_until } = &mut *lock(&self.groups);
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
            client.committed_offsets(list, PATIENCE).map_err(self.cluster.failed("read a group's offsets"))?;
        let ends = self.reader.ends(&lags.iter().map(|lag| (lag.topic.as_str(), lag.partition)).collect::<Vec<_>>())?;

        for (lag, end) in lags.iter_mut().zip(ends) {
            let offset =
                committed.find_partition(&self.cluster.topic(&lag.topic), lag.partition).map(|entry| entry.offset());
            let next = if let Some(Offset::Offset(next)) = offset { next } else { 0 };
            let (known, stretch) = (
                empty_until.entry((lag.processor.clone(), lag.topic.clone(), lag.partition)).or_default(),
                (next, end.stable),
            );
            // A commit marker takes an offset too, so only a read tells whether a record waits.
            let from = Position { topic: lag.topic.clone(), partition: lag.partition, offset: next };
            let waiting =
                if next >= end.stable || *known == stretch { None } else { self.reader.read(&from, 1)?.pop() };
            if waiting.is_none() {
                *known = stretch;
            }
            lag.next = waiting.map_or(end.stable.max(next), |first| first.position.offset);
            lag.end = end.written.max(lag.next);
        }
        Ok(lags)
    }

    fn wait(&self, timeout: Duration) -> Result<(), LogError> {
        std::thread::sleep(timeout.min(POLL_INTERVAL));
        Ok(())
    }
}
