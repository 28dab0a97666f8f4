//! Runs the consumer of each `[[notify]]` endpoint, with its state in the data directory.

use crate::follow;
use crate::instance::Instance;
use crate::signals::StopSignal;
use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use proofline_core::{LogError, Store};
use proofline_embedded::{Database, StateStore};
use proofline_notify::{Changes, DigestTiming, Endpoint, EndpointState, Notifier, Round};
use proofline_schemas::Timestamp;
use proofline_text::{counted, plain};
use serde::Serialize;
use std::sync::Arc;
use std::time::Duration;

const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Send what has changed, and return.
    Once,
    /// Keep sending until the process is told to stop.
    Follow,
    /// Send a made-up digest. It opens no state, so it can run beside the real thing.
    Test,
}

#[derive(Serialize)]
pub struct Notified {
    name: String,
    #[serde(flatten)]
    round: Round,
    pub error: Option<String>,
}

impl std::fmt::Display for Notified {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { name, round, error } = self;
        match error {
            Some(error) => write!(f, "{name}: {}; what was not sent waits for the next run", plain(error)),
            None if round.learned && round.sent == 0 => {
                write!(f, "{name}: learned the fleet; changes from now on are sent")
            }
            None => write!(f, "{name}: sent {}", counted(round.sent, "message")),
        }
    }
}

struct StateOnDisk(StateStore);

impl Store for StateOnDisk {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        self.0.get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        self.0.scan(prefix)
    }
}

impl EndpointState for StateOnDisk {
    fn commit(&self, changes: &Changes) -> Result<(), LogError> {
        self.0.apply_durably(changes)
    }
}

struct Consumer<'a> {
    instance: &'a Instance,
    name: &'a str,
    notifier: Notifier<'a>,
    /// A test has none.
    state: Option<StateOnDisk>,
}

/// Sends to the named endpoints, or to all if there are no names.
pub fn notify(instance: &Instance, names: &[String], mode: Mode) -> Result<Vec<Notified>> {
    let mut consumers = Vec::new();
    for endpoint in chosen_endpoints(&instance.config.notify, names)? {
        consumers.push(Consumer::open(instance, endpoint, mode)?);
    }
    instance.settled_catalog()?;
    let stop = if mode == Mode::Follow { Some(StopSignal::register()?) } else { None };
    // Each has a thread, so that one endpoint that is down holds up no other.
    Ok(std::thread::scope(|scope| {
        let threads: Vec<_> = consumers.iter().map(|consumer| scope.spawn(|| consumer.run(stop.as_ref()))).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    }))
}

fn chosen_endpoints<'a>(all: &'a [Endpoint], names: &[String]) -> Result<Vec<&'a Endpoint>> {
    ensure!(!all.is_empty(), "there is no [[notify]] section in the config file; docs/notifications.md shows one");
    for (index, Endpoint { name, .. }) in all.iter().enumerate() {
        let is_word =
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        ensure!(is_word, "[[notify]] section {} needs a name of letters, digits, hyphens or underscores", index + 1);
        ensure!(all[..index].iter().all(|other| other.name != *name), "two [[notify]] sections are called {name}");
    }
    for name in names {
        ensure!(all.iter().any(|endpoint| endpoint.name == *name), "no [[notify]] section is called {name}");
    }
    Ok(all.iter().filter(|endpoint| names.is_empty() || names.contains(&endpoint.name)).collect())
}

impl<'a> Consumer<'a> {
    fn open(instance: &'a Instance, endpoint: &'a Endpoint, mode: Mode) -> Result<Self> {
        let name = endpoint.name.as_str();
        let mut state = None;
        if mode != Mode::Test {
            let database = Database::try_open(&instance.data.join("notify").join(name))?
                .with_context(|| format!("another process is sending to the endpoint {name}"))?;
            state = Some(StateOnDisk(StateStore::new(Arc::new(database), "notify", 0)));
        }
        let notifier = Notifier::new(endpoint).with_context(|| format!("the endpoint {name}"))?;
        Ok(Self { instance, name, notifier, state })
    }

    /// With a stop signal, it follows the log until that is set.
    fn run(&self, stop: Option<&StopSignal>) -> Notified {
        let mut total = Round::default();
        let result = match stop {
            Some(stop) => follow::repeat(self.instance, stop, PAUSE, || {
                let round = self
                    .round(DigestTiming::AfterInterval, &mut total)
                    .map_err(|error| anyhow!("{}: {error}", self.name))?;
                if round.sent > 0 || round.learned {
                    let notified = Notified { name: self.name.to_owned(), round, error: None };
                    self.instance.reporter.note("Notify", &notified.to_string());
                }
                Ok(())
            }),
            None => self.round(DigestTiming::Now, &mut total).map(drop),
        };
        Notified { name: self.name.to_owned(), round: total, error: result.err().map(|error| error.to_string()) }
    }

    /// Adds what it did to `total` too.
    fn round(&self, timing: DigestTiming, total: &mut Round) -> Result<Round> {
        let round = match &self.state {
            Some(state) => self.notifier.round(state, self.instance.log()?, Timestamp::now(), timing)?,
            None => self.notifier.send_sample(Timestamp::now())?,
        };
        total.sent += round.sent;
        total.learned |= round.learned;
        Ok(round)
    }
}
