//! Tells webhooks what changed. Each endpoint is an independent consumer, with its offsets in the log, a record of what
//! it was last told, and an outbox. A message is stored before it is sent, so a retry has the same body and key.

mod baseline;
mod delivery;
mod digest;
mod endpoint;
mod message;
#[cfg(test)]
mod tests;

pub use endpoint::Endpoint;

use baseline::Baseline;
use bytes::Bytes;
use delivery::WebhookClient;
use digest::Pending;
use endpoint::Kind;
use message::{Message, Writer};
use proofline_core::{Log, LogError, Store};
use proofline_follow::{Change, Offsets, Update};
use proofline_schemas::{Digest, Timestamp};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::collections::BTreeMap;

const PROGRESS: &str = "progress";
const SCANS: &str = "scan/";
const PENDING: &str = "pending/";
const OUTBOX: &str = "outbox/";
const FORMAT: u32 = 1;

/// `None` deletes.
pub type Changes = BTreeMap<String, Option<Bytes>>;

/// One endpoint's state.
pub trait EndpointState: Store {
    /// The changes are atomic, and durable when this returns.
    fn commit(&self, changes: &Changes) -> Result<(), LogError>;
}

#[derive(Debug, thiserror::Error)]
pub enum NotifyError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("{0}")]
    Endpoint(String),
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Progress {
    format: u32,
    #[serde(rename = "place")]
    offsets: Offsets,
    /// What the log held before the endpoint was added is not news.
    has_learned: bool,
    /// When the oldest change that waits for a digest was seen.
    pending_since: Option<Timestamp>,
    messages: u64,
}

/// What one round did.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Round {
    pub sent: usize,
    /// It was the endpoint's first, and only learned the fleet as it is.
    pub learned: bool,
}

/// When the changes that have gathered are sent as a digest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DigestTiming {
    Now,
    /// Once the oldest of them has waited for the endpoint's `digest_minutes`.
    AfterInterval,
}

pub struct Notifier<'a> {
    endpoint: &'a Endpoint,
    writer: Writer<'a>,
    client: WebhookClient,
}

fn parse<T: DeserializeOwned>(value: &[u8]) -> Result<T, LogError> {
    serde_json::from_slice(value).map_err(|error| LogError(format!("the notifier's state cannot be read: {error}")))
}

fn load<T: DeserializeOwned + Default>(state: &dyn EndpointState, key: &str, changes: &Changes) -> Result<T, LogError> {
    let value = match changes.get(key) {
        Some(changed) => changed.clone(),
        None => state.get(key)?,
    };
    match value {
        Some(value) => parse(&value),
        None => Ok(T::default()),
    }
}

fn put(changes: &mut Changes, key: String, value: &impl Serialize) {
    changes.insert(key, Some(serde_json::to_vec(value).expect("state types have string keys").into()));
}

impl Progress {
    /// Starts over if the log is not the one that was read, as after a restore.
    fn load(state: &dyn EndpointState, log: &dyn Log) -> Result<Progress, NotifyError> {
        let stored: Option<Progress> = state.get(PROGRESS)?.map(|value| parse(&value)).transpose()?;
        match stored {
            Some(progress) if progress.format != FORMAT => {
                Err(NotifyError::Endpoint("a newer release of Proofline wrote its state; upgrade".into()))
            }
            Some(progress) if progress.offsets.is_in(log)? => Ok(progress),
            stale => {
                let forgotten = [state.scan(SCANS)?, state.scan(PENDING)?].concat();
                state.commit(&forgotten.into_iter().map(|(key, _)| (key, None)).collect())?;
                Ok(Progress {
                    format: FORMAT,
                    messages: stale.map_or(0, |stale| stale.messages),
                    ..Progress::default()
                })
            }
        }
    }
}

impl<'a> Notifier<'a> {
    pub fn new(endpoint: &'a Endpoint) -> Result<Self, NotifyError> {
        Ok(Self { endpoint, writer: Writer::new(endpoint)?, client: WebhookClient::new(endpoint)? })
    }

    /// Sends a made-up digest, to check the address, the secret and the template.
    pub fn send_sample(&self, now: Timestamp) -> Result<Round, NotifyError> {
        let seed = Digest::of(format!("sample {now}").as_bytes());
        self.client.send(&self.writer.digest(seed, now, &digest::Summary::sample())?)?;
        Ok(Round { sent: 1, learned: false })
    }

    /// Reads the log to its end, and sends what is due.
    pub fn round(
        &self,
        state: &dyn EndpointState,
        log: &dyn Log,
        now: Timestamp,
        timing: DigestTiming,
    ) -> Result<Round, NotifyError> {
        let is_due = |since: Timestamp| match timing {
            DigestTiming::Now => true,
            DigestTiming::AfterInterval => now.0 - since.0 >= 60 * i64::from(self.endpoint.digest_minutes),
        };
        let mut progress = Progress::load(state, log)?;
        // While the endpoint is down nothing more is read, so the log is the queue.
        let mut round = Round { sent: self.deliver(state)?, learned: !progress.has_learned };
        loop {
            let updates = progress.offsets.advance(log)?;
            let mut changes = Changes::new();
            for update in updates.iter().filter(|update| self.endpoint.serves(&update.tenant)) {
                self.observe(state, update, now, &mut progress, &mut changes)?;
            }
            if updates.is_empty() {
                if progress.pending_since.is_some_and(is_due) {
                    progress.pending_since = None;
                    self.close_digest(state, now, &mut progress, &mut changes)?;
                } else if progress.has_learned {
                    return Ok(round);
                }
                progress.has_learned = true;
            }
            put(&mut changes, PROGRESS.into(), &progress);
            state.commit(&changes)?;
            round.sent += self.deliver(state)?;
        }
    }

    fn observe(
        &self,
        state: &dyn EndpointState,
        update: &Update,
        now: Timestamp,
        progress: &mut Progress,
        changes: &mut Changes,
    ) -> Result<(), NotifyError> {
        let scan_key = format!("{SCANS}{}", update.scan);
        let pending_key = format!("{PENDING}{}", update.scan);
        let before: Baseline = load(state, &scan_key, changes)?;
        let mut baseline = before.clone();
        if let Some(answer) = update.answer() {
            baseline.image.clone_from(&answer.asked.reference);
        }
        if let Change::Revised(revision) = &update.change {
            let mut pending: Pending = load(state, &pending_key, changes)?;
            let is_news = baseline.revise(revision, self.endpoint, &mut pending);
            if is_news && progress.has_learned && revision.scored.in_fleet && self.endpoint.wants(Kind::Digest) {
                put(changes, pending_key, &pending.about(update, revision, &baseline.image));
                progress.pending_since.get_or_insert(now);
            }
        }
        if progress.has_learned {
            for message in self.writer.events(update, &baseline)? {
                enqueue(&message, progress, changes);
            }
        }
        if baseline != before {
            put(changes, scan_key, &baseline);
        }
        Ok(())
    }

    fn close_digest(
        &self,
        state: &dyn EndpointState,
        now: Timestamp,
        progress: &mut Progress,
        changes: &mut Changes,
    ) -> Result<(), NotifyError> {
        let mut summary = digest::Builder::default();
        for (key, value) in state.scan(PENDING)? {
            summary.add(parse(&value)?, self.endpoint);
            changes.insert(key, None);
        }
        if let Some(summary) = summary.finish() {
            let seed = Digest::of(&serde_json::to_vec(&progress.offsets).unwrap_or_default());
            enqueue(&self.writer.digest(seed, now, &summary)?, progress, changes);
        }
        Ok(())
    }

    fn deliver(&self, state: &dyn EndpointState) -> Result<usize, NotifyError> {
        let outbox = state.scan(OUTBOX)?;
        for (key, value) in &outbox {
            self.client.send(&parse(value)?)?;
            state.commit(&[(key.clone(), None)].into())?;
        }
        Ok(outbox.len())
    }
}

fn enqueue(message: &Message, progress: &mut Progress, changes: &mut Changes) {
    progress.messages += 1;
    put(changes, format!("{OUTBOX}{:020}", progress.messages), message);
}
