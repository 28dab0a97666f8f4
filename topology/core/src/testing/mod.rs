//! For tests: a log in memory, a driver that runs processors on it synchronously, the contract of every log, sample
//! events, and a loopback HTTP server.

pub mod contract;
pub mod http;
mod memory;
pub mod scores;
pub mod tally;

pub use memory::MemoryLog;

use crate::{Log, LogExt, Processor, Processors, Restore, RetryPolicy, Task, Topology};
use memory::MemoryPartition;
use proofline_schemas::events::{Context, Envelope, Event};
use std::sync::Arc;
use std::time::Duration;

/// Runs processors on one thread, with a clock that moves only when told to.
pub struct Driver {
    pub log: Arc<MemoryLog>,
    processors: Processors,
    tasks: Vec<Task<MemoryPartition>>,
    now: u64,
    restarts: u32,
}

impl Driver {
    pub fn new(topology: Topology, processors: Processors) -> Self {
        let log = Arc::new(MemoryLog::new(topology));
        let mut driver = Self { log, processors, tasks: Vec::new(), now: 0, restarts: 0 };
        driver.restart();
        driver
    }

    /// One processor of the standard topology, on its own.
    pub fn single(name: &str, processor: impl Processor + 'static) -> Self {
        Self::new(Topology::standard(), [(name.to_owned(), Arc::new(processor) as _)].into())
    }

    /// Forgets all that was not committed, as a crash does.
    pub fn restart(&mut self) {
        let topology = Arc::new(self.log.topology().clone());
        self.tasks.clear();
        for spec in &topology.processors {
            let Some(processor) = self.processors.get(&spec.name) else { continue };
            for index in 0..topology.tasks_of(spec) {
                let partition = MemoryPartition::open(self.log.clone(), spec, index);
                let task = Task::new(topology.clone(), spec, processor.clone(), partition, RetryPolicy::default());
                self.tasks.push(task.expect("memory does not fail to open"));
            }
        }
    }

    /// Replaces a processor's state with what the log says of it, and restarts. Returns how many entries that changed.
    pub fn rebuild(&mut self, name: &str, how: &dyn Restore) -> usize {
        let spec = self.log.topology().processor(name).expect("the topology has the processor");
        let tasks = crate::restore(&*self.log, spec, how, Default::default()).expect("memory does not fail");
        let mut changed = 0;
        for (index, task) in (0..).zip(tasks) {
            let mut partition = MemoryPartition::open(self.log.clone(), spec, index);
            changed += task.write(&mut partition, spec).expect("memory does not fail");
        }
        self.restart();
        changed
    }

    /// How often a failed commit forced a restart.
    pub fn restarts(&self) -> u32 {
        self.restarts
    }

    /// Runs until no task has work.
    pub fn run(&mut self) {
        loop {
            let turns: Result<Vec<_>, _> =
                self.tasks.iter_mut().map(|task| task.turn(self.now, Duration::ZERO)).collect();
            match turns {
                Ok(worked) if !worked.contains(&true) => return,
                Ok(_) => {}
                Err(error) => {
                    self.restarts += 1;
                    assert!(self.restarts < 100, "the tasks keep failing: {error}");
                    self.restart();
                }
            }
        }
    }

    pub fn advance(&mut self, millis: u64) {
        self.now += millis;
        self.run();
    }

    /// Publishes an event and runs until no task has work.
    pub fn send<E: Event>(&mut self, context: &Context, event: E) {
        self.log.publish(context, event).expect("the event is valid");
        self.run();
    }

    /// A processor's own stored keys, from all its partitions and in order, for tests that pin the stored format.
    pub fn stored_keys(&self, processor: &str) -> Vec<String> {
        let state = self.log.state(processor, "").expect("memory does not fail");
        state.into_iter().map(|(key, _)| key).filter(|key| !key.starts_with('@')).collect()
    }

    /// Every `E` on the log, by topic, partition and offset.
    pub fn events<E: Event>(&self) -> Vec<Envelope<E>> {
        contract::all_events(&*self.log)
    }
}
