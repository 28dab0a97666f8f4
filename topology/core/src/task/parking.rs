//! Events that wait for a retry. They live in the task's state, so their partition moves on and a crash loses none.

use crate::log::parse_state;
use crate::{Commit, Incoming, Log, LogError, Record, Store};
use proofline_schemas::Payload;
use proofline_schemas::events::{Context, Position};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

const PREFIX: &str = "@parked/";

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetryPolicy {
    pub attempts: u32,
    /// The wait doubles after each attempt.
    pub first_backoff_ms: u64,
    pub max_backoff_ms: u64,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self { attempts: 5, first_backoff_ms: 5_000, max_backoff_ms: 120_000 }
    }
}

pub struct Parked {
    pub input: Incoming,
    /// Counting the one being made.
    pub attempts: u32,
    /// Its place among the events with its key.
    sequence: u64,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    sequence: u64,
    due: u64,
    attempts: u32,
    position: Position,
    key: String,
    context: Option<Context>,
    value: Payload,
}

/// What stays in memory of a waiting event.
struct Waiting {
    sequence: u64,
    due: u64,
}

pub struct Parking {
    policy: RetryPolicy,
    /// The waiting events of each record key, oldest first.
    queues: BTreeMap<String, VecDeque<Waiting>>,
    next_sequence: u64,
}

/// Whether any partition of the processor holds an event that waits for a retry.
pub fn has_parked_events(log: &dyn Log, processor: &str) -> Result<bool, LogError> {
    Ok(!log.state(processor, PREFIX)?.is_empty())
}

fn state_key(sequence: u64) -> String {
    format!("{PREFIX}{sequence:020}")
}

impl Parking {
    pub fn load(store: &dyn Store, policy: RetryPolicy) -> Result<Self, LogError> {
        let mut parking = Self { policy, queues: BTreeMap::new(), next_sequence: 0 };
        for (key, value) in store.scan(PREFIX)? {
            let stored: Stored = parse_state(&key, &value)?;
            parking
                .queues
                .entry(stored.key)
                .or_default()
                .push_back(Waiting { sequence: stored.sequence, due: stored.due });
            parking.next_sequence = stored.sequence + 1;
        }
        Ok(parking)
    }

    pub fn holds(&self, key: &str) -> bool {
        self.queues.contains_key(key)
    }

    pub fn may_retry(&self, attempts: u32) -> bool {
        attempts < self.policy.attempts
    }

    pub fn first_attempt(&self, input: Incoming) -> Parked {
        Parked { input, attempts: 1, sequence: self.next_sequence }
    }

    pub fn next_due(&self) -> Option<u64> {
        self.queues.values().filter_map(|queue| Some(queue.front()?.due)).min()
    }

    /// Puts a failed attempt at the head of its key's queue.
    pub fn park(&mut self, parked: Parked, now: u64, commit: &mut Commit) {
        let backoff = self.policy.first_backoff_ms.saturating_mul(1 << (parked.attempts - 1).min(32));
        let due = now + backoff.min(self.policy.max_backoff_ms);
        self.queues
            .entry(parked.input.record.key.clone())
            .or_default()
            .push_front(Waiting { sequence: parked.sequence, due });
        self.store(parked, due, commit);
    }

    pub fn queue_behind(&mut self, input: Incoming, commit: &mut Commit) {
        self.queues
            .entry(input.record.key.clone())
            .or_default()
            .push_back(Waiting { sequence: self.next_sequence, due: 0 });
        self.store(Parked { input, attempts: 0, sequence: self.next_sequence }, 0, commit);
    }

    fn store(&mut self, parked: Parked, due: u64, commit: &mut Commit) {
        let Parked { input, attempts, sequence } = parked;
        let Incoming { position, record } = input;
        let Record { key, value, context } = record;
        let stored = Stored { sequence, due, attempts, position, key, context, value: Payload(value) };
        commit.state.insert(state_key(sequence), serde_json::to_vec(&stored).ok().map(Into::into));
        self.next_sequence = self.next_sequence.max(sequence + 1);
    }

    pub fn take_due(&mut self, now: u64, store: &dyn Store, commit: &mut Commit) -> Result<Option<Parked>, LogError> {
        let pop_if_due = |queue: &mut VecDeque<Waiting>| queue.pop_front_if(|waiting| waiting.due <= now);
        let Some(Waiting { sequence, .. }) = self.queues.values_mut().find_map(pop_if_due) else { return Ok(None) };
        self.queues.retain(|_, queue| !queue.is_empty());
        let state_key = state_key(sequence);
        let Stored { attempts, position, key, context, value, .. } =
            parse_state(&state_key, &store.get(&state_key)?.unwrap_or_default())?;
        commit.state.insert(state_key, None);
        let record = Record { key, value: value.0, context };
        Ok(Some(Parked { input: Incoming { position, record }, attempts, sequence }))
    }
}
