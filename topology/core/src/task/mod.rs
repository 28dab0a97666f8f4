//! Runs one processor on one partition.

mod crash_guard;
mod parking;

pub(crate) use parking::Parking;
pub use parking::{RetryPolicy, has_parked_events};

use crate::{Commit, Fault, Incoming, KeyKind, LogError, Partition, Processor, ProcessorSpec, Step, Topology};
use crash_guard::CrashGuard;
use parking::Parked;
use proofline_schemas::events::{Context, DeadLetter, Position, RequestFailed};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// A commit takes no further event once it is this old or this large.
const BATCH_TIME: Duration = Duration::from_millis(200);
const BATCH_BYTES: usize = 2 << 20;
const MAX_MESSAGE_CHARS: usize = 4000;

/// The wall clock, for scheduling retries. Processors never see it.
pub fn now_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// How an event ended without a result.
#[derive(Clone, Copy)]
enum Failure {
    /// The user's input was bad.
    Rejected,
    /// The event becomes a dead letter, which can be retried.
    SetAside { attempts: u32 },
}

pub struct Task<P> {
    topology: Arc<Topology>,
    spec: ProcessorSpec,
    processor: Arc<dyn Processor>,
    partition: P,
    parking: Parking,
    crashes: CrashGuard,
    /// What the next commit will hold.
    pending: Commit,
}

impl<P: Partition> Task<P> {
    pub fn new(
        topology: Arc<Topology>,
        spec: &ProcessorSpec,
        processor: Arc<dyn Processor>,
        partition: P,
        retry: RetryPolicy,
    ) -> Result<Self, LogError> {
        let parking = Parking::load(&partition, retry)?;
        let crashes = CrashGuard::load(&partition)?;
        Ok(Self { topology, spec: spec.clone(), processor, partition, parking, crashes, pending: Commit::default() })
    }

    /// Makes one commit, of a retry that is due or of a batch of new events. Returns whether there was any work.
    pub fn turn(&mut self, now: u64, wait: Duration) -> Result<bool, LogError> {
        if let Some(mut parked) = self.parking.take_due(now, &self.partition, &mut self.pending)? {
            parked.attempts += 1;
            self.attempt(parked, now)?;
        } else {
            let wait = match self.parking.next_due() {
                Some(due) => wait.min(Duration::from_millis(due - now)),
                None => wait,
            };
            let Some(first) = self.partition.next(wait)? else { return Ok(false) };
            self.consume_batch(first, now)?;
        }
        let outputs = self.pending.outputs.len() as u64;
        let started = Instant::now();
        self.partition.commit(std::mem::take(&mut self.pending))?;
        let labels = [("processor", self.spec.name.clone())];
        metrics::histogram!("proofline_commit_seconds", &labels).record(started.elapsed());
        metrics::counter!("scanner_queue_enqueued_total", &labels).increment(outputs);
        Ok(true)
    }

    /// Consumes `first`, and then as many of the events that are already waiting as one commit may hold.
    fn consume_batch(&mut self, first: Incoming, now: u64) -> Result<(), LogError> {
        let started = Instant::now();
        self.consume(first, now)?;
        let mut taken = 1;
        while taken < self.spec.batch && self.has_room(started) {
            let Some(next) = self.partition.next(Duration::ZERO)? else { break };
            self.consume(next, now)?;
            taken += 1;
        }
        Ok(())
    }

    fn has_room(&self, started: Instant) -> bool {
        let bytes: usize = self.pending.outputs.iter().map(|output| output.record.value.len()).sum();
        !self.crashes.is_cautious() && bytes < BATCH_BYTES && started.elapsed() < BATCH_TIME
    }

    fn consume(&mut self, input: Incoming, now: u64) -> Result<(), LogError> {
        let Position { topic, offset, .. } = input.position.clone();
        if self.parking.holds(&input.record.key) {
            // Events with one key keep their order; the rest of the partition moves on.
            self.parking.queue_behind(input, &mut self.pending);
        } else {
            self.attempt(self.parking.first_attempt(input), now)?;
        }
        self.pending.state.insert(crate::offset_key(&topic), Some((offset + 1).to_string().into()));
        self.pending.offsets.insert(topic, offset + 1);
        Ok(())
    }

    fn attempt(&mut self, attempt: Parked, now: u64) -> Result<(), LogError> {
        let Parked { input, attempts, .. } = &attempt;
        let context = self.context_of(input);
        let span = tracing::info_span!(
            "event",
            processor = self.spec.name,
            position = %input.position,
            scan_id = context.scan_id.map(tracing::field::display),
            request_id = context.request_id.map(tracing::field::display),
        );
        let _entered = span.enter();
        let labels = [("processor", self.spec.name.clone())];
        let inflight = metrics::gauge!("scanner_jobs_inflight", &labels);
        let started = Instant::now();

        inflight.increment(1);
        let result = self.process(input);
        inflight.decrement(1);
        metrics::histogram!("proofline_event_seconds", &labels).record(started.elapsed());
        metrics::counter!("proofline_events_total", &labels).increment(1);

        match result {
            Ok(()) => tracing::info!(millis = started.elapsed().as_millis() as u64, "processed"),
            Err(Fault::Restart(error)) => return Err(error),
            Err(Fault::Reject(message)) => {
                tracing::info!(message, "rejected");
                self.fail(&context, input, message, Failure::Rejected)?;
            }
            Err(Fault::Retry(message)) if self.parking.may_retry(*attempts) => self.retry(attempt, &message, now),
            Err(Fault::Defer(message)) => self.retry(attempt, &message, now),
            Err(Fault::Retry(message) | Fault::SetAside(message)) => {
                tracing::error!(message, attempts, "set aside");
                metrics::counter!("scanner_queue_deadletter_total", &labels).increment(1);
                self.fail(&context, input, message, Failure::SetAside { attempts: *attempts })?;
            }
        }
        Ok(())
    }

    fn retry(&mut self, attempt: Parked, message: &str, now: u64) {
        tracing::warn!(message, attempts = attempt.attempts, "will retry");
        metrics::counter!("scanner_queue_retry_total", "processor" => self.spec.name.clone()).increment(1);
        self.parking.park(attempt, now, &mut self.pending);
    }

    fn process(&mut self, input: &Incoming) -> Result<(), Fault> {
        let _permit = self.crashes.admit(&input.position, &mut self.partition, &mut self.pending)?;
        let processor = self.processor.clone();
        self.step(input, |step| {
            catch_unwind(AssertUnwindSafe(|| processor.process(input, step))).unwrap_or_else(|panic| {
                let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                Err(Fault::SetAside(format!("the processor panicked: {}", text.unwrap_or("no message"))))
            })
        })
    }

    /// Runs `body`, and keeps its effects only if it succeeds.
    fn step(&mut self, input: &Incoming, body: impl FnOnce(&mut Step) -> Result<(), Fault>) -> Result<(), Fault> {
        let mut step = Step {
            topology: &self.topology,
            spec: &self.spec,
            store: &self.partition,
            earlier: &self.pending,
            causes: vec![input.position.clone()],
            effects: Commit::default(),
        };
        body(&mut step)?;
        let Commit { outputs, state, .. } = step.effects;
        self.pending.outputs.extend(outputs);
        self.pending.state.extend(state);
        Ok(())
    }

    /// A record from another producer has no context, but its key may still name a scan or a request.
    fn context_of(&self, input: &Incoming) -> Context {
        if let Some(context) = &input.record.context {
            return context.clone();
        }
        let key = &input.record.key;
        match self.topology.key_kind(&input.position.topic) {
            Some(KeyKind::Scan) => Context { scan_id: key.parse().ok(), ..Context::shared() },
            Some(KeyKind::Request) => Context { request_id: key.parse().ok(), ..Context::shared() },
            _ => Context::shared(),
        }
    }

    /// Fails the event's request, and writes a dead letter for an event that is set aside.
    fn fail(&mut self, context: &Context, input: &Incoming, error: String, failure: Failure) -> Result<(), LogError> {
        let stage = self.spec.name.clone();
        let message: String = error.chars().take(MAX_MESSAGE_CHARS).collect();
        let reported = self.step(input, |step| {
            if let Failure::SetAside { attempts } = failure {
                let letter = DeadLetter {
                    processor: stage.clone(),
                    position: input.position.clone(),
                    error: message.clone(),
                    attempts: attempts as i32,
                };
                step.emit(context, None, letter)?;
            }
            // A failure to handle a failure must not feed itself.
            let is_report = input.is::<RequestFailed>() || input.is::<DeadLetter>();
            if !is_report && (context.request_id.is_some() || context.scan_id.is_some()) {
                let retriable = matches!(failure, Failure::SetAside { .. });
                step.emit(context, None, RequestFailed { stage, message, retriable })?;
            }
            Ok(())
        });
        reported.map_err(|fault| LogError(fault.to_string()))
    }
}

#[cfg(test)]
mod tests;
