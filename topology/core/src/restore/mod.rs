//! Restores a processor's state from the log alone. What a processor emitted is a recorded fact, so the work that led
//! to it is not done again, and needs no image.

mod answers;

use crate::task::Parking;
use crate::topology::FAILURE_TOPICS;
use crate::{
    Commit, Fault, InMemoryState, Incoming, Log, LogError, Outgoing, Partition, ProcessorSpec, Step, Store, offset_key,
};
use answers::{Answers, visit};
use bytes::Bytes;
use proofline_schemas::Timestamp;
use proofline_schemas::events::Position;
use std::collections::BTreeMap;

/// Keeps each transaction well inside its time-out.
const COMMIT_BYTES: usize = 2 << 20;

/// Whether an input still has to be processed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InputStatus {
    Done,
    /// The task will process it when it next runs.
    Waiting,
}

/// How one processor's state follows from the log. It is given every input, then every output, then the time.
pub trait Restore {
    /// Takes in an input, and returns its status. `on_log` is `Done` if an output names the input as a cause. What is
    /// emitted here is dropped.
    fn input(&self, _input: &Incoming, on_log: InputStatus, _step: &mut Step) -> Result<InputStatus, Fault> {
        Ok(on_log)
    }

    /// Takes in an event that the processor emitted.
    fn output(&self, _output: &Incoming, _step: &mut Step) -> Result<(), Fault> {
        Ok(())
    }

    /// Emits whatever makes up for work that the log cannot show to be done.
    fn resume(&self, _now: Timestamp, _step: &mut Step) -> Result<(), Fault> {
        Ok(())
    }
}

/// One task, as the log says that it was.
#[derive(Default)]
pub struct RestoredTask {
    pub state: InMemoryState,
    /// Where each input is read next.
    offsets: BTreeMap<String, i64>,
    /// Inputs before those offsets that were never answered.
    overtaken: Vec<Incoming>,
    /// How many inputs wait: the overtaken ones, and those from the offsets on.
    pub waiting: usize,
    /// What [`Restore::resume`] emitted.
    resumption: Vec<Outgoing>,
}

/// Restores each of the processor's tasks. The result is in the order of their partitions.
pub fn restore(
    log: &dyn Log,
    spec: &ProcessorSpec,
    how: &dyn Restore,
    now: Timestamp,
) -> Result<Vec<RestoredTask>, Fault> {
    let topology = log.topology();
    let reader = InputReader { log, spec, how, answers: Answers::read(log, spec)? };
    let mut tasks: Vec<_> = (0..topology.tasks_of(spec)).map(|_| RestoredTask::default()).collect();
    // A failure that names only a scan fails whatever still waits for it, so failures come last.
    let mut inputs: Vec<_> = spec.inputs.iter().collect();
    inputs.sort_by_key(|topic| FAILURE_TOPICS.contains(&topic.as_str()));
    for (partition, task) in (0..).zip(&mut tasks) {
        for &topic in &inputs {
            reader.read_partition(topic, partition, task)?;
        }
    }
    answers::visit_outputs(log, spec, &mut |output, partition| {
        let Some(task) = tasks.get_mut(partition as usize) else { return Ok(()) };
        skip_if_set_aside(task.state.step(topology, spec, |step| how.output(&output, step)))
    })?;
    for task in &mut tasks {
        task.resumption = task.state.step(topology, spec, |step| how.resume(now, step))?;
    }
    Ok(tasks)
}

struct InputReader<'a> {
    log: &'a dyn Log,
    spec: &'a ProcessorSpec,
    how: &'a dyn Restore,
    answers: Answers,
}

impl InputReader<'_> {
    fn read_partition(&self, topic: &str, partition: i32, task: &mut RestoredTask) -> Result<(), Fault> {
        let mut waiting_since_last_done: Vec<Position> = Vec::new();
        let mut next_offset = 0;
        visit(self.log, topic, partition, &mut |input| {
            match self.take_in(&input, &mut task.state)? {
                InputStatus::Waiting => {
                    task.waiting += 1;
                    waiting_since_last_done.push(input.position);
                }
                InputStatus::Done => {
                    next_offset = input.position.offset + 1;
                    for position in waiting_since_last_done.drain(..) {
                        task.overtaken.extend(self.log.read(&position, 1)?);
                    }
                }
            }
            Ok(())
        })?;
        task.offsets.insert(topic.to_owned(), next_offset);
        Ok(())
    }

    fn take_in(&self, input: &Incoming, state: &mut InMemoryState) -> Result<InputStatus, Fault> {
        if self.answers.has_failed(&input.position) {
            return Ok(InputStatus::Done);
        }
        let on_log = if self.answers.covers(&input.position) { InputStatus::Done } else { InputStatus::Waiting };
        let mut status = InputStatus::Done;
        skip_if_set_aside(state.step(self.log.topology(), self.spec, |step| {
            status = self.how.input(input, on_log, step)?;
            Ok(())
        }))?;
        Ok(status)
    }
}

/// An event whose blobs have been freed, or that was never readable, leaves no state. An outage ends the rebuild.
fn skip_if_set_aside(outcome: Result<Vec<Outgoing>, Fault>) -> Result<(), Fault> {
    match outcome {
        Ok(_) | Err(Fault::SetAside(_) | Fault::Reject(_)) => Ok(()),
        Err(outage) => Err(outage),
    }
}

impl RestoredTask {
    /// Makes this the task's state, and returns how many of the processor's own entries that changed.
    pub fn write(self, partition: &mut dyn Partition, spec: &ProcessorSpec) -> Result<usize, LogError> {
        let mut last = Commit { outputs: self.resumption, ..Commit::default() };
        let mut parking = Parking::load(&InMemoryState::default(), Default::default())?;
        for input in self.overtaken {
            parking.queue_behind(input, &mut last);
        }
        for (topic, next) in &self.offsets {
            last.state.insert(offset_key(topic), Some(next.to_string().into()));
        }
        last.offsets = self.offsets;

        let restored = self.state.scan("")?.into_iter();
        let mut changes: BTreeMap<_, _> = restored.map(|(key, value)| (key, Some(value))).collect();
        for (key, live) in partition.scan("")? {
            if key.starts_with('@') {
                // What the runtime kept is deleted, unless it has just been written anew.
                if belongs_to_task(&key, spec) {
                    last.state.entry(key).or_insert(None);
                }
                continue;
            }
            let restored = changes.entry(key.clone()).or_insert(None);
            if restored.as_ref() == Some(&live) {
                changes.remove(&key);
            }
        }

        let changed = changes.len();
        let mut commit = Commit::default();
        let mut size = 0;
        for (key, value) in changes {
            size += key.len() + value.as_ref().map_or(0, Bytes::len);
            commit.state.insert(key, value);
            if size >= COMMIT_BYTES {
                partition.commit(std::mem::take(&mut commit))?;
                size = 0;
            }
        }
        last.state.append(&mut commit.state);
        partition.commit(last)?;
        Ok(changed)
    }
}

/// A log may keep an offset of its own among the runtime's keys, and that one must stay.
fn belongs_to_task(runtime_key: &str, spec: &ProcessorSpec) -> bool {
    let is_offset = runtime_key.starts_with(&offset_key(""));
    !is_offset || spec.inputs.iter().any(|topic| runtime_key == offset_key(topic))
}

#[cfg(test)]
mod tests;
