//! The process that has the database open: it runs every task, each on a thread, and serves the other commands.

use crate::database::Durability;
use crate::remote::{Answer, Call, Server};
use crate::storage::{EmbeddedPartition, Storage};
use crate::{Database, ProcessorFactory, StateStore};
use proofline_core::{LogError, Processor, ProcessorSpec, RetryPolicy, Task, Topology, now_millis};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

pub struct Holder {
    engine: Arc<Engine>,
    server: Option<Server>,
}

struct Engine {
    storage: Arc<Storage>,
    processors: ProcessorFactory,
    retry: RetryPolicy,
    tasks: Mutex<Vec<JoinHandle<()>>>,
    /// Its partitions have been handed out, so no task may start.
    taken_over: AtomicBool,
    /// The error that stopped a task. Whoever waits for the pipeline is told.
    failure: Arc<OnceLock<LogError>>,
}

impl Holder {
    /// `None` while another process holds the directory.
    pub fn try_open(
        directory: &Path,
        topology: &Arc<Topology>,
        processors: &ProcessorFactory,
        retry: RetryPolicy,
    ) -> Result<Option<Self>, LogError> {
        let Some(database) = Database::try_open(directory)? else { return Ok(None) };
        let storage = Arc::new(Storage::open(database, topology.clone())?);
        let engine = Arc::new(Engine {
            storage,
            processors: processors.clone(),
            retry,
            tasks: Mutex::default(),
            taken_over: AtomicBool::new(false),
            failure: Arc::default(),
        });
        let answering = engine.clone();
        // Where the file system has no sockets, other commands wait for the lock instead.
        let server = Server::start(directory, Arc::new(move |call| answering.answer(call)))
            .inspect_err(|error| tracing::warn!(%error, "other commands cannot share the data directory"));
        Ok(Some(Self { engine, server: server.ok() }))
    }

    pub fn answer(&self, call: Call) -> Result<Answer, LogError> {
        self.engine.answer(call)
    }

    /// `None` if its tasks have started. Otherwise they never will.
    pub fn take_over(&self, spec: &ProcessorSpec, partition: i32) -> Result<Option<EmbeddedPartition>, LogError> {
        let tasks = self.engine.tasks.lock().unwrap_or_else(PoisonError::into_inner);
        if !tasks.is_empty() {
            return Ok(None);
        }
        self.engine.taken_over.store(true, Ordering::Relaxed);
        EmbeddedPartition::open(self.engine.storage.clone(), spec, partition).map(Some)
    }
}

impl Drop for Holder {
    /// Lets each task commit the event that it is on, so that the next holder repeats no work.
    fn drop(&mut self) {
        self.engine.storage.close();
        drop(self.server.take());
        let tasks = std::mem::take(&mut *self.engine.tasks.lock().unwrap_or_else(PoisonError::into_inner));
        for task in tasks {
            let _ = task.join();
        }
    }
}

impl Engine {
    fn answer(&self, call: Call) -> Result<Answer, LogError> {
        let storage = &self.storage;
        match call {
            Call::Append(records) => {
                storage.append(rocksdb::WriteBatch::default(), &records, Durability::Synced).map(Answer::Appended)
            }
            Call::Read(from, limit) => storage.read(&from, limit).map(Answer::Records),
            Call::State { processor, prefix } => {
                StateStore::scan_all(&storage.database, &processor, storage.topology.partitions, &prefix)
                    .map(Answer::State)
            }
            Call::Lag(processor) => storage.lag(&processor).map(Answer::Lag),
            Call::Checkpoint(target) => storage.database.checkpoint(&target).map(Answer::Copied),
            Call::Wait { seen, timeout } => {
                self.start_tasks()?;
                let commits = storage.wait(seen, timeout);
                match self.failure.get() {
                    Some(failure) => Err(failure.clone()),
                    None => Ok(Answer::Commits(commits)),
                }
            }
        }
    }

    fn start_tasks(&self) -> Result<(), LogError> {
        let mut tasks = self.tasks.lock().unwrap_or_else(PoisonError::into_inner);
        if !tasks.is_empty() || self.taken_over.load(Ordering::Relaxed) || self.storage.is_closing() {
            return Ok(());
        }
        let processors = (self.processors)()?;
        let topology = &self.storage.topology;
        for spec in &topology.processors {
            let Some(processor) = processors.get(&spec.name) else { continue };
            for partition in 0..topology.tasks_of(spec) {
                let thread = std::thread::Builder::new().name(format!("{}-{partition}", spec.name));
                let storage = self.storage.clone();
                let spec = spec.clone();
                let processor = processor.clone();
                let failure = self.failure.clone();
                let retry = self.retry;
                let task = thread.spawn(move || {
                    if let Err(error) = run(&storage, &spec, partition, processor, retry) {
                        failure.get_or_init(|| error);
                    }
                });
                tasks.push(task.map_err(|error| LogError(format!("cannot start a thread: {error}")))?);
            }
        }
        Ok(())
    }
}

fn run(
    storage: &Arc<Storage>,
    spec: &ProcessorSpec,
    partition: i32,
    processor: Arc<dyn Processor>,
    retry: RetryPolicy,
) -> Result<(), LogError> {
    let partition = EmbeddedPartition::open(storage.clone(), spec, partition)?;
    let mut task = Task::new(storage.topology.clone(), spec, processor, partition, retry)?;
    while !storage.is_closing() {
        task.turn(now_millis(), Duration::from_secs(1))?;
    }
    Ok(())
}
