//! Rebuilds a processor's state from the log alone. What a processor emitted is a recorded fact, so the work that led
//! to it is not done again, and needs no image.

mod answers;

use crate::task::Parking;
use crate::{
    Commit, Fault, Incoming, Log, LogError, Outgoing, Partition, ProcessorSpec, Sandbox, Step, Store, offset_key,
};
use answers::{Answers, FAILURE_TOPICS, visit};
use bytes::Bytes;
use proofline_schemas::Timestamp;
use proofline_schemas::events::Position;
use std::collections::BTreeMap;

/// Keeps each transaction well inside its time-out.
const COMMIT_BYTES: usize = 2 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Done,
    /// The task will process it when it next runs.
    Waiting,
}

impl Standing {
    /// For an input that is done once something was emitted for it.
    pub fn if_answered(is_answered: bool) -> Self {
        if is_answered { Self::Done } else { Self::Waiting }
    }
}

/// How one processor's state follows from the log. It is given every input, then every output, then the time.
pub trait Recall {
    /// `is_answered` if an output names it as a cause. What is emitted here is dropped.
    fn input(&self, _input: &Incoming, is_answered: bool, _step: &mut Step) -> Result<Standing, Fault> {
        Ok(Standing::if_answered(is_answered))
    }

    /// An event that the processor emitted.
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
pub struct Recalled {
    pub state: Sandbox,
    /// Where each input is read next.
    offsets: BTreeMap<String, i64>,
    /// Inputs before those offsets that were never answered.
    overtaken: Vec<Incoming>,
    /// Those, and the ones from the offsets on.
    pub waiting: usize,
    resumption: Vec<Outgoing>,
}

/// Each of the processor's tasks, by partition.
pub fn recall(log: &dyn Log, spec: &ProcessorSpec, how: &dyn Recall, now: Timestamp) -> Result<Vec<Recalled>, Fault> {
    let (topology, answers) = (log.topology(), Answers::read(log, spec)?);
    let mut tasks: Vec<_> = (0..topology.tasks_of(spec)).map(|_| Recalled::default()).collect();
    // A failure that names only a scan fails whatever still waits for it, so failures come last.
    let mut inputs: Vec<_> = spec.inputs.iter().collect();
    inputs.sort_by_key(|topic| FAILURE_TOPICS.contains(&topic.as_str()));
    for (partition, task) in (0..).zip(&mut tasks) {
        for &topic in &inputs {
            let (mut tail, mut next) = (Vec::<Position>::new(), 0);
            visit(log, topic, partition, &mut |input| {
                let mut standing = Standing::Done;
                if !answers.has_failed(&input.position) {
                    unless_set_aside(task.state.step(topology, spec, |step| {
                        standing = how.input(&input, answers.covers(&input.position), step)?;
                        Ok(())
                    }))?;
                }
                if standing == Standing::Waiting {
                    task.waiting += 1;
                    tail.push(input.position);
                    return Ok(());
                }
                next = input.position.offset + 1;
                for position in tail.drain(..) {
                    task.overtaken.extend(log.read(&position, 1)?);
                }
                Ok(())
            })?;
            task.offsets.insert(topic.clone(), next);
        }
    }
    answers::visit_outputs(log, spec, &mut |output, partition| {
        let Some(task) = tasks.get_mut(partition as usize) else { return Ok(()) };
        unless_set_aside(task.state.step(topology, spec, |step| how.output(&output, step)))
    })?;
    for task in &mut tasks {
        task.resumption = task.state.step(topology, spec, |step| how.resume(now, step))?;
    }
    Ok(tasks)
}

/// An event whose blobs have been freed, or that was never readable, leaves no state. An outage ends the rebuild.
fn unless_set_aside(outcome: Result<Vec<Outgoing>, Fault>) -> Result<(), Fault> {
    match outcome {
        Ok(_) | Err(Fault::SetAside(_) | Fault::Reject(_)) => Ok(()),
        Err(outage) => Err(outage),
    }
}

impl Recalled {
    /// Makes this the task's state, and returns how many of the processor's own entries that changed.
    pub fn write(self, partition: &mut dyn Partition, spec: &ProcessorSpec) -> Result<usize, LogError> {
        let mut last = Commit { outputs: self.resumption, ..Commit::default() };
        let mut parking = Parking::load(&Sandbox::default(), Default::default())?;
        self.overtaken.into_iter().for_each(|input| parking.queue_behind(input, &mut last));
        for (topic, next) in &self.offsets {
            last.state.insert(offset_key(topic), Some(next.to_string().into()));
        }
        last.offsets = self.offsets;

        let mut changes: BTreeMap<_, _> = self.state.scan("")?.into_iter().map(|(key, it)| (key, Some(it))).collect();
        for (key, live) in partition.scan("")? {
            if key.starts_with('@') {
                // A log may keep an offset of its own here too.
                let is_tasks = !key.starts_with(&offset_key("")) || spec.inputs.iter().any(|it| key == offset_key(it));
                if is_tasks {
                    last.state.entry(key).or_default();
                }
            } else if changes.entry(key.clone()).or_default().as_ref() == Some(&live) {
                changes.remove(&key);
            }
        }

        let (changed, mut commit, mut size) = (changes.len(), Commit::default(), 0);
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

#[cfg(test)]
mod tests;
