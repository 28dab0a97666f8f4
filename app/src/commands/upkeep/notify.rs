//! `notify`: runs each endpoint's consumer, with its state in the data directory.

use super::following::Following;
use crate::Exit;
use crate::output::{self, Output, counted, plain};
use crate::site::Site;
use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use proofline_core::{Log, LogError, Store};
use proofline_embedded::{Database, StateStore};
use proofline_notify::{Changes, DigestTiming, Endpoint, EndpointState, Notifier, Round};
use proofline_schemas::Timestamp;
use serde::Serialize;
use std::sync::Arc;
use std::time::Duration;

const PAUSE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Notify {
    /// Only these endpoints [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Keep sending until told to stop
    #[arg(long)]
    follow: bool,
    /// Send a made-up digest, and change nothing
    #[arg(long, conflicts_with = "follow")]
    test: bool,
    #[command(flatten)]
    output: Output,
}

struct State(StateStore);

impl Store for State {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        self.0.get(key)
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        self.0.scan(prefix)
    }
}

impl EndpointState for State {
    fn commit(&self, changes: &Changes) -> Result<(), LogError> {
        self.0.apply_durably(changes)
    }
}

#[derive(Serialize)]
struct Outcome<'a> {
    name: &'a str,
    #[serde(flatten)]
    round: Round,
    error: Option<String>,
}

impl Notify {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let endpoints = self.endpoints(site)?;
        let states = endpoints.iter().map(|endpoint| self.state(site, endpoint)).collect::<Result<Vec<_>>>()?;
        let notifiers = endpoints.iter().map(|endpoint| Notifier::new(endpoint).with_context(|| named(endpoint)));
        let notifiers = notifiers.collect::<Result<Vec<_>>>()?;
        let (log, following) = (site.catalog()?.log, self.follow.then(Following::until_signalled).transpose()?);
        // One endpoint that is down holds up no other.
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            let (mut threads, following) = (Vec::new(), following.as_ref());
            for ((endpoint, notifier), state) in endpoints.iter().zip(&notifiers).zip(&states) {
                threads.push(scope.spawn(move || serve(endpoint, notifier, state.as_ref(), log, following)));
            }
            threads.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        });
        self.output.print(&outcomes, || outcomes.iter().map(Outcome::line).collect())?;
        Ok(if outcomes.iter().any(|outcome| outcome.error.is_some()) { Exit::Error } else { Exit::Done })
    }

    fn endpoints<'a>(&self, site: &'a Site) -> Result<Vec<&'a Endpoint>> {
        let all = &site.config.notify;
        ensure!(!all.is_empty(), "there is no [[notify]] section in the config file; docs/notifications.md shows one");
        for (index, Endpoint { name, .. }) in all.iter().enumerate() {
            let is_word =
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            ensure!(
                is_word,
                "[[notify]] section {} needs a name of letters, digits, hyphens or underscores",
                index + 1
            );
            ensure!(all[..index].iter().all(|other| other.name != *name), "two [[notify]] sections are called {name}");
        }
        let unknown = self.names.iter().find(|name| all.iter().all(|endpoint| endpoint.name != **name));
        unknown.map_or(Ok(()), |name| Err(anyhow!("no [[notify]] section is called {name}")))?;
        Ok(all.iter().filter(|endpoint| self.names.is_empty() || self.names.contains(&endpoint.name)).collect())
    }

    /// A test has none, so that it can run beside the real thing.
    fn state(&self, site: &Site, endpoint: &Endpoint) -> Result<Option<State>> {
        if self.test {
            return Ok(None);
        }
        let database = Database::try_open(&site.data.join("notify").join(&endpoint.name))?;
        let database = database.with_context(|| format!("another process is sending to {}", named(endpoint)))?;
        Ok(Some(State(StateStore::new(Arc::new(database), "notify", 0))))
    }
}

fn named(endpoint: &Endpoint) -> String {
    format!("the endpoint {}", endpoint.name)
}

fn serve<'a>(
    endpoint: &'a Endpoint,
    notifier: &Notifier,
    state: Option<&State>,
    log: &dyn Log,
    following: Option<&Following>,
) -> Outcome<'a> {
    let mut total = Round::default();
    let mut round = || -> Result<()> {
        let Round { sent, learned } = match state {
            Some(state) => notifier.round(
                state,
                log,
                Timestamp::now(),
                if following.is_some() { DigestTiming::AfterInterval } else { DigestTiming::Now },
            )?,
            None => notifier.send_sample(Timestamp::now())?,
        };
        total = Round { sent: total.sent + sent, learned: total.learned || learned };
        if following.is_some() && (sent > 0 || learned) {
            output::note(
                "Notify",
                Outcome { name: &endpoint.name, round: Round { sent, learned }, error: None }.line().trim(),
            );
        }
        Ok(())
    };
    let result = match following {
        Some(following) => {
            following.repeat(log, PAUSE, || round().map_err(|error| anyhow!("{}: {error}", endpoint.name)))
        }
        None => round(),
    };
    Outcome { name: &endpoint.name, round: total, error: result.err().map(|error| error.to_string()) }
}

impl Outcome<'_> {
    fn line(&self) -> String {
        let what = match &self.error {
            Some(error) => format!("{}; what was not sent waits for the next run", plain(error)),
            None if self.round.learned && self.round.sent == 0 => {
                "learned the fleet; changes from now on are sent".into()
            }
            None => format!("sent {}", counted(self.round.sent, "message")),
        };
        format!("{}: {what}\n", self.name)
    }
}
