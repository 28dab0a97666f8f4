//! Tells webhooks what changed. Each endpoint is an independent consumer, with a place in the log, a memory of what it
//! was last told, and an outbox. A message is stored before it is sent, so a retry has the same body and key.

mod baseline;
mod delivery;
mod digest;
mod endpoint;
mod message;

pub use endpoint::Endpoint;

use baseline::Baseline;
use bytes::Bytes;
use delivery::Courier;
use digest::Pending;
use endpoint::Kind;
use message::{Message, Writer};
use proofline_core::{Log, LogError, Store};
use proofline_follow::{Place, Update, What};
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
pub trait Memory: Store {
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
    place: Place,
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

pub struct Notifier<'a> {
    endpoint: &'a Endpoint,
    writer: Writer<'a>,
    courier: Courier,
}

fn parse<T: DeserializeOwned>(value: &[u8]) -> Result<T, LogError> {
    serde_json::from_slice(value).map_err(|error| LogError(format!("the notifier's state cannot be read: {error}")))
}

fn load<T: DeserializeOwned + Default>(memory: &dyn Memory, key: &str, changes: &Changes) -> Result<T, LogError> {
    let value = changes.get(key).cloned().map_or_else(|| memory.get(key), Ok)?;
    value.map_or(Ok(T::default()), |value| parse(&value))
}

fn put(changes: &mut Changes, key: String, value: &impl Serialize) {
    changes.insert(key, Some(serde_json::to_vec(value).expect("state types have string keys").into()));
}

impl Progress {
    /// Starts over if the log is not the one that was read, as after a restore.
    fn load(memory: &dyn Memory, log: &dyn Log) -> Result<Progress, NotifyError> {
        let stored: Option<Progress> = memory.get(PROGRESS)?.map(|value| parse(&value)).transpose()?;
        match stored {
            Some(progress) if progress.format != FORMAT => {
                Err(NotifyError::Endpoint("a newer release of Proofline wrote its state; upgrade".into()))
            }
            Some(progress) if progress.place.is_in(log)? => Ok(progress),
            stale => {
                let forgotten = [memory.scan(SCANS)?, memory.scan(PENDING)?].concat();
                memory.commit(&forgotten.into_iter().map(|(key, _)| (key, None)).collect())?;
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
        Ok(Self { endpoint, writer: Writer::new(endpoint)?, courier: Courier::new(endpoint)? })
    }

    /// Sends a made-up digest, to check the address, the secret and the template.
    pub fn send_sample(&self, now: Timestamp) -> Result<Round, NotifyError> {
        let seed = Digest::of(format!("sample {now}").as_bytes());
        self.courier.send(&self.writer.digest(seed, now, &digest::Summary::sample())?)?;
        Ok(Round { sent: 1, learned: false })
    }

    /// Reads the log to its end, and sends what is due. With `patient`, a digest waits for the endpoint's interval.
    pub fn round(
        &self,
        memory: &dyn Memory,
        log: &dyn Log,
        now: Timestamp,
        patient: bool,
    ) -> Result<Round, NotifyError> {
        let mut progress = Progress::load(memory, log)?;
        // While the endpoint is down nothing more is read, so the log is the queue.
        let mut round = Round { sent: self.deliver(memory)?, learned: !progress.has_learned };
        loop {
            let (updates, mut changes) = (progress.place.advance(log)?, Changes::new());
            let is_due = |since: Timestamp| !patient || now.0 - since.0 >= 60 * i64::from(self.endpoint.digest_minutes);
            for update in updates.iter().filter(|update| self.endpoint.serves(&update.tenant)) {
                self.observe(memory, update, now, &mut progress, &mut changes)?;
            }
            if updates.is_empty() {
                if progress.pending_since.take_if(|since| is_due(*since)).is_some() {
                    self.close_digest(memory, now, &mut progress, &mut changes)?;
                } else if progress.has_learned {
                    return Ok(round);
                }
                progress.has_learned = true;
            }
            put(&mut changes, PROGRESS.into(), &progress);
            memory.commit(&changes)?;
            round.sent += self.deliver(memory)?;
        }
    }

    fn observe(
        &self,
        memory: &dyn Memory,
        update: &Update,
        now: Timestamp,
        progress: &mut Progress,
        changes: &mut Changes,
    ) -> Result<(), NotifyError> {
        let (scan_key, pending_key) = (format!("{SCANS}{}", update.scan), format!("{PENDING}{}", update.scan));
        let before: Baseline = load(memory, &scan_key, changes)?;
        let mut baseline = before.clone();
        if let Some((asked, _)) = update.answer() {
            baseline.image.clone_from(&asked.reference);
        }
        if let What::Revised(revision) = &update.what {
            let mut pending: Pending = load(memory, &pending_key, changes)?;
            let is_news = baseline.revise(revision, self.endpoint, &mut pending);
            if is_news && progress.has_learned && revision.scored.in_fleet && self.endpoint.wants(Kind::Digest) {
                put(changes, pending_key, &pending.about(update, revision, &baseline.image));
                progress.pending_since.get_or_insert(now);
            }
        }
        if progress.has_learned {
            self.writer.events(update, &baseline)?.iter().for_each(|message| enqueue(message, progress, changes));
        }
        if baseline != before {
            put(changes, scan_key, &baseline);
        }
        Ok(())
    }

    fn close_digest(
        &self,
        memory: &dyn Memory,
        now: Timestamp,
        progress: &mut Progress,
        changes: &mut Changes,
    ) -> Result<(), NotifyError> {
        let mut summary = digest::Builder::default();
        for (key, value) in memory.scan(PENDING)? {
            summary.add(parse(&value)?, self.endpoint);
            changes.insert(key, None);
        }
        if let Some(summary) = summary.finish() {
            let seed = Digest::of(&serde_json::to_vec(&progress.place).unwrap_or_default());
            enqueue(&self.writer.digest(seed, now, &summary)?, progress, changes);
        }
        Ok(())
    }

    fn deliver(&self, memory: &dyn Memory) -> Result<usize, NotifyError> {
        let outbox = memory.scan(OUTBOX)?;
        for (key, value) in &outbox {
            self.courier.send(&parse(value)?)?;
            memory.commit(&[(key.clone(), None)].into())?;
        }
        Ok(outbox.len())
    }
}

fn enqueue(message: &Message, progress: &mut Progress, changes: &mut Changes) {
    progress.messages += 1;
    put(changes, format!("{OUTBOX}{:020}", progress.messages), message);
}
