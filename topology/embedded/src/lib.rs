//! The log and all state in one RocksDB, for one machine.
//!
//! RocksDB admits one writer. The process that holds the directory runs the processors and answers other commands on a
//! local socket; when it exits, a command that was waiting takes over.

mod database;
mod holder;
mod remote;
mod storage;

pub use database::{Database, StateStore};

use bytes::Bytes;
use holder::Holder;
use proofline_core::{
    Incoming, Lag, Log, LogError, Outgoing, Partition, ProcessorSpec, Processors, RetryPolicy, Topology,
};
use proofline_schemas::events::Position;
use remote::{Answer, Call, Connection};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How long a process that holds the lock may take to start answering.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(600);
const RECONNECT_PAUSE: Duration = Duration::from_millis(5);

/// Makes the processors. It is called only when there is work to wait for.
pub type ProcessorFactory = Arc<dyn Fn() -> Result<Processors, LogError> + Send + Sync>;

pub struct EmbeddedLog {
    directory: PathBuf,
    topology: Arc<Topology>,
    processors: ProcessorFactory,
    retry: RetryPolicy,
    role: Mutex<Role>,
    /// The last commit that `wait` has reported.
    seen: Mutex<u64>,
}

enum Role {
    Undecided,
    Holder(Arc<Holder>),
    Client(Connection),
}

impl EmbeddedLog {
    /// Nothing is opened until the first call.
    pub fn new(directory: &Path, topology: Topology, processors: ProcessorFactory, retry: RetryPolicy) -> Self {
        let role = Mutex::new(Role::Undecided);
        let seen = Mutex::new(0);
        Self { directory: directory.to_owned(), topology: Arc::new(topology), processors, retry, role, seen }
    }

    /// Every call may be repeated, so one that a departing holder left unanswered is simply made again.
    fn call(&self, call: Call) -> Result<Answer, LogError> {
        let started = Instant::now();
        let mut role = self.role.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            match &mut *role {
                Role::Holder(holder) => {
                    let holder = holder.clone();
                    drop(role);
                    return holder.answer(call);
                }
                Role::Client(connection) => match connection.call(&call) {
                    Ok(answer) => return answer,
                    Err(_) => *role = Role::Undecided,
                },
                Role::Undecided => *role = self.join()?,
            }
            if started.elapsed() > HOLDER_TIMEOUT {
                let directory = self.directory.display();
                return Err(LogError(format!("another process holds {directory} and does not answer; stop it first")));
            }
        }
    }

    fn join(&self) -> Result<Role, LogError> {
        if let Some(holder) = Holder::try_open(&self.directory, &self.topology, &self.processors, self.retry)? {
            return Ok(Role::Holder(Arc::new(holder)));
        }
        match Connection::open(&self.directory) {
            Ok(connection) => Ok(Role::Client(connection)),
            Err(_) => {
                std::thread::sleep(RECONNECT_PAUSE);
                Ok(Role::Undecided)
            }
        }
    }
}

macro_rules! ask {
    ($log:expr, $call:expr, $answer:ident) => {
        match $log.call($call)? {
            Answer::$answer(value) => Ok(value),
            _ => Err(LogError("the process that holds the data directory is another release; stop it first".into())),
        }
    };
}

impl EmbeddedLog {
    /// Copies the log and all state, as they are at one moment, to a new directory at an absolute path.
    pub fn checkpoint(&self, target: &Path) -> Result<(), LogError> {
        ask!(self, Call::Checkpoint(target.to_owned()), Copied)
    }

    /// A task's partition, for this process alone. No processor runs until it exits.
    pub fn take_over(&self, spec: &ProcessorSpec, partition: i32) -> Result<Box<dyn Partition>, LogError> {
        self.lag(&spec.name)?;
        let taken_over = match &*self.role.lock().unwrap_or_else(PoisonError::into_inner) {
            Role::Holder(holder) => holder.take_over(spec, partition)?,
            _ => None,
        };
        let in_use = || LogError(format!("another command is using {}; stop it first", self.directory.display()));
        Ok(Box::new(taken_over.ok_or_else(in_use)?))
    }
}

impl Log for EmbeddedLog {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn append(&self, records: Vec<Outgoing>) -> Result<(), LogError> {
        ask!(self, Call::Append(records), Appended)
    }

    fn read(&self, from: &Position, limit: usize) -> Result<Vec<Incoming>, LogError> {
        ask!(self, Call::Read(from.clone(), limit), Records)
    }

    fn state(&self, processor: &str, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        ask!(self, Call::State { processor: processor.to_owned(), prefix: prefix.to_owned() }, State)
    }

    fn lag(&self, processor: &str) -> Result<Vec<Lag>, LogError> {
        ask!(self, Call::Lag(processor.to_owned()), Lag)
    }

    fn wait(&self, timeout: Duration) -> Result<(), LogError> {
        let seen = *self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        let latest = ask!(self, Call::Wait { seen, timeout }, Commits)?;
        *self.seen.lock().unwrap_or_else(PoisonError::into_inner) = latest;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
