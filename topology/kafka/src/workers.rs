//! Runs the tasks that each processor's consumer group gives to this process.

use crate::changelog::open_free_slot;
use crate::cluster::Cluster;
use crate::partition::KafkaPartition;
use crate::reader::Reader;
use proofline_core::{LogError, Processor, ProcessorSpec, Processors, RetryPolicy, Task, Topology, now_millis};
use proofline_embedded::{Database, StateStore};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance};
use rdkafka::{ClientContext, TopicPartitionList};
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// A task that is not owned is woken by any change, so this only has to be long.
const IDLE_WAIT: Duration = Duration::from_secs(3600);
/// How long a rebalance waits for a task to commit the event in hand. After that the new owner fences it and repeats the work.
const HANDOVER: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Assignment {
    joined: bool,
    stopping: bool,
    owned: BTreeSet<i32>,
    /// Tasks that may still commit, and those of them that have restored their state.
    open: BTreeSet<i32>,
    restored: BTreeSet<i32>,
}

/// One processor in this process.
struct Stage {
    cluster: Cluster,
    topology: Arc<Topology>,
    spec: ProcessorSpec,
    processor: Arc<dyn Processor>,
    retry: RetryPolicy,
    database: Arc<Database>,
    /// For restoring.
    reader: Arc<Reader>,
    assignment: Mutex<Assignment>,
    changed: Condvar,
}

pub struct Workers {
    stages: Vec<Arc<Stage>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub(crate) fn start(
        cluster: &Cluster,
        topology: &Arc<Topology>,
        directory: &Path,
        processors: Processors,
        retry: RetryPolicy,
    ) -> Result<Self, LogError> {
        let mut workers = Self { stages: Vec::new(), threads: Vec::new() };
        let reader = Arc::new(Reader::new(cluster)?);
        for (name, processor) in processors {
            let spec = topology
                .processor(&name)
                .ok_or_else(|| LogError(format!("the topology has no processor {name}")))?
                .clone();
            let database = open_free_slot(&directory.join(&name))?;
            let tasks = topology.tasks_of(&spec);
            let stage = Arc::new(Stage {
                cluster: cluster.clone(),
                topology: topology.clone(),
                spec,
                processor,
                retry,
                database,
                reader: reader.clone(),
                assignment: Mutex::default(),
                changed: Condvar::new(),
            });
            workers.stages.push(stage.clone());
            let member = join_group(&stage)?;
            workers.spawn(format!("{name}-group"), move || keep_membership(member))?;
            for partition in 0..tasks {
                let stage = stage.clone();
                workers.spawn(format!("{name}-{partition}"), move || stage.supervise(partition))?;
            }
        }
        Ok(workers)
    }

    fn spawn(&mut self, name: String, body: impl FnOnce() + Send + 'static) -> Result<(), LogError> {
        let thread = std::thread::Builder::new().name(name).spawn(body);
        self.threads.push(thread.map_err(|error| LogError(format!("cannot start a thread: {error}")))?);
        Ok(())
    }

    /// Every group has been joined, and every task that it gave has restored its state.
    pub fn are_ready(&self) -> bool {
        self.stages.iter().map(|stage| stage.assignment()).all(|now| now.joined && now.owned.is_subset(&now.restored))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for stage in &self.stages {
            stage.change(|assignment| assignment.stopping = true);
        }
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Stage {
    fn assignment(&self) -> MutexGuard<'_, Assignment> {
        self.assignment.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Assignment)) {
        change(&mut self.assignment());
        self.changed.notify_all();
    }

    fn wait_while(
        &self,
        timeout: Duration,
        condition: impl FnMut(&mut Assignment) -> bool,
    ) -> MutexGuard<'_, Assignment> {
        let waited = self.changed.wait_timeout_while(self.assignment(), timeout, condition);
        let (assignment, _) = waited.unwrap_or_else(PoisonError::into_inner);
        assignment
    }

    fn should_run(&self, partition: i32) -> bool {
        let now = self.assignment();
        !now.stopping && now.owned.contains(&partition)
    }

    /// Whether it was told to stop, and no task can commit any more.
    fn has_stopped(&self) -> bool {
        let now = self.assignment();
        now.stopping && now.open.is_empty()
    }

    /// Runs a task whenever it is owned. Any error starts it over: opening it again settles its last transaction.
    fn supervise(&self, partition: i32) {
        loop {
            let mut now = self.wait_while(IDLE_WAIT, |now| !now.stopping && !now.owned.contains(&partition));
            if now.stopping {
                return;
            } else if !now.owned.contains(&partition) {
                continue;
            }
            now.open.insert(partition);
            drop(now);
            // A task that died with its partition still owned would stall that partition for good.
            let outcome = catch_unwind(AssertUnwindSafe(|| self.run(partition)))
                .unwrap_or_else(|_| Err(LogError("the task panicked".into())));
            self.change(|now| {
                now.open.remove(&partition);
                now.restored.remove(&partition);
            });
            if let Err(error) = outcome {
                tracing::warn!(processor = self.spec.name, partition, %error, "the task starts over");
                metrics::counter!("proofline_task_restarts_total", "processor" => self.spec.name.clone()).increment(1);
                // A fenced task must not fence its successor before the group has told this process that it moved.
                drop(self.wait_while(RESTART_PAUSE, |now| !now.stopping));
            }
        }
    }

    fn run(&self, partition: i32) -> Result<(), LogError> {
        let state = StateStore::new(self.database.clone(), &self.spec.name, partition);
        let opened = KafkaPartition::open(&self.cluster, &self.reader, &self.spec, partition, state)?;
        let mut task = Task::new(self.topology.clone(), &self.spec, self.processor.clone(), opened, self.retry)?;
        self.change(|now| {
            now.restored.insert(partition);
        });
        tracing::info!(processor = self.spec.name, partition, "the task is running");
        while self.should_run(partition) {
            task.turn(now_millis(), TICK)?;
        }
        Ok(())
    }
}

struct Membership {
    stage: Arc<Stage>,
}

impl ClientContext for Membership {
    fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
        tracing::warn!(processor = self.stage.spec.name, %error, reason);
    }
}

fn partitions(list: &TopicPartitionList) -> BTreeSet<i32> {
    list.elements().iter().map(|entry| entry.partition()).collect()
}

impl ConsumerContext for Membership {
    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance) {
        if let Rebalance::Revoke(list) = rebalance {
            let revoked = partitions(list);
            tracing::info!(processor = self.stage.spec.name, partitions = ?revoked, "revoked");
            self.stage.change(|now| now.owned.retain(|partition| !revoked.contains(partition)));
            drop(self.stage.wait_while(HANDOVER, |now| !now.open.is_disjoint(&revoked)));
        }
    }

    fn post_rebalance(&self, member: &BaseConsumer<Self>, rebalance: &Rebalance) {
        if let Rebalance::Assign(list) = rebalance {
            // The member reads nothing. If pausing fails it fetches records and drops them.
            let _ = member.pause(list);
            tracing::info!(processor = self.stage.spec.name, partitions = ?partitions(list), "assigned");
            self.stage.change(|now| {
                now.owned.extend(partitions(list));
                now.joined = true;
            });
        }
    }
}

/// Subscribes to the first input alone: Kafka's cooperative assignor would not keep the same partition of several together.
fn join_group(stage: &Arc<Stage>) -> Result<BaseConsumer<Membership>, LogError> {
    let tuning = [("session.timeout.ms", "15000"), ("heartbeat.interval.ms", "1000")];
    let required = [("partition.assignment.strategy", "cooperative-sticky"), ("auto.offset.reset", "latest")];
    let member = stage.cluster.consumer(Membership { stage: stage.clone() }, &stage.spec.name, &tuning, &required)?;
    let lead = stage.cluster.topic(stage.spec.inputs.first().map_or("", String::as_str));
    member.subscribe(&[&lead]).map_err(stage.cluster.failed("join a group"))?;
    Ok(member)
}

/// Polls until every task has stopped. Dropping the member then leaves the group.
fn keep_membership(member: BaseConsumer<Membership>) {
    while !member.context().stage.has_stopped() {
        member.poll(TICK);
    }
}
