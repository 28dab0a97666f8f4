//! Rekor v2 over HTTP.

use proofline_audit::rekor::{HashedRekord, LogEntry, MAX_ENTRY_BYTES};
use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{self, Checkpoint, Hash, HashReader, Inclusion, TreeError};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::CONTENT_TYPE;
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use std::io::Read;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use tlog_tiles::Tile;

const FAILURES: &str = "scanner_rekor_failures_total";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The log answers once it has published a checkpoint, which it asks clients to allow 20 seconds for.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const TILE_HEIGHT: u8 = 8;
const MAX_QUOTED_CHARS: usize = 200;

/// The `[rekor]` table of the config file.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    url: Address,
    /// Where `checkpoint` and `tile/` are served, if not under `api/v2` of `url`.
    read_url: Option<Address>,
    /// The log's public key in PEM.
    pub public_key: PathBuf,
    /// How long a command waits for an entry before it calls its result unattested.
    #[serde(default = "Settings::default_wait")]
    pub wait_seconds: u16,
    /// How many of a richgraph's edge bundles are submitted.
    #[serde(default = "Settings::default_edge_bundles")]
    pub edge_bundles: usize,
}

impl Settings {
    fn default_wait() -> u16 {
        20
    }

    fn default_edge_bundles() -> usize {
        4
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Address {
    url: Url,
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match Url::parse(text.trim()) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self { url }),
            _ => Err("expected a URL that starts with https:// or http://"),
        }
    }
}

impl Address {
    fn join(&self, path: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{path}", self.url.path().trim_end_matches('/')));
        url
    }

    fn is_loopback(&self) -> bool {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }
}

/// The counter starts at zero, so that an alert sees its first rise.
pub fn describe_metrics() {
    metrics::describe_counter!(FAILURES, "Submissions to Rekor that failed and will be tried again");
    metrics::counter!(FAILURES).increment(0);
}

/// The last failure. It is repeated for as long as it took, so that a log that hangs does not hold up every submission
/// in turn.
struct Outage {
    until: Instant,
    reason: String,
}

pub struct Client {
    settings: Settings,
    log_keys: Vec<PublicKey>,
    http: OnceLock<Result<reqwest::blocking::Client, String>>,
    outage: Mutex<Option<Outage>>,
}

/// The innermost cause. The outer ones quote the URL, which may hold a login.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

fn body(response: Response) -> Result<Vec<u8>, String> {
    let status = response.status();
    let mut bytes = Vec::new();
    let read = response.take(MAX_ENTRY_BYTES as u64 + 1).read_to_end(&mut bytes);
    if !status.is_success() {
        let quoted: String = String::from_utf8_lossy(&bytes).trim().chars().take(MAX_QUOTED_CHARS).collect();
        return Err(format!("it answered {status} {quoted}").trim_end().to_owned());
    }
    match read {
        Ok(..=MAX_ENTRY_BYTES) => Ok(bytes),
        Ok(_) => Err(format!("its answer is over the limit of {MAX_ENTRY_BYTES} bytes")),
        Err(_) => Err("its answer was cut short".into()),
    }
}

impl Client {
    pub fn new(settings: Settings, log_keys: Vec<PublicKey>) -> Self {
        Self { settings, log_keys, http: OnceLock::new(), outage: Mutex::new(None) }
    }

    fn send(&self, request: impl FnOnce(&reqwest::blocking::Client) -> RequestBuilder) -> Result<Response, String> {
        let http = self.http.get_or_init(|| {
            proofline_tls::install_provider();
            let mut builder =
                reqwest::blocking::Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(ANSWER_TIMEOUT);
            if self.settings.url.is_loopback() {
                builder = builder.no_proxy();
            }
            builder.build().map_err(cause)
        });
        request(http.as_ref()?).send().map_err(|error| format!("it cannot be reached: {}", cause(error)))
    }

    /// The entry, with a proof that has been checked. The error says why there is none yet.
    pub fn submit(&self, record: &HashedRekord) -> Result<LogEntry, String> {
        let started = Instant::now();
        let outage = || self.outage.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Outage { until, reason }) = &*outage()
            && started < *until
        {
            return Err(reason.clone());
        }
        let checked = |entry: LogEntry| match entry.verify(record, &self.log_keys) {
            Ok(()) => Ok(entry),
            Err(problem) => Err(format!("{problem}; check rekor.public_key")),
        };
        self.create(record).and_then(checked).inspect_err(|reason| {
            metrics::counter!(FAILURES).increment(1);
            *outage() = Some(Outage { until: Instant::now() + started.elapsed(), reason: reason.clone() });
        })
    }

    fn create(&self, record: &HashedRekord) -> Result<LogEntry, String> {
        let url = self.settings.url.join("api/v2/log/entries");
        let response =
            self.send(|http| http.post(url).header(CONTENT_TYPE, "application/json").body(record.request()))?;
        let known = response.headers().get("x-log-index").and_then(|index| index.to_str().ok()?.parse().ok());
        if let Some(index) = known
            && response.status() == StatusCode::CONFLICT
        {
            return self.recover(record, index).map_err(|reason| {
                format!("it has the entry, at {index}, but no proof could be read ({reason}); check rekor.read_url")
            });
        }
        serde_json::from_slice(&body(response)?).map_err(|error| format!("its answer is no log entry: {error}"))
    }

    /// An earlier attempt arrived and its answer was lost. The log gives none twice, so the proof is built from its
    /// tiles.
    fn recover(&self, record: &HashedRekord, index: u64) -> Result<LogEntry, String> {
        let checkpoint = String::from_utf8_lossy(&self.read("checkpoint")?).into_owned();
        let size = Checkpoint::unverified(&checkpoint).ok_or("its checkpoint is malformed")?.size;
        let hashes =
            merkle::prove_record(size, index, &Tiles { client: self, size }).map_err(|error| error.to_string())?;
        LogEntry::new(record, Inclusion { index, hashes, checkpoint }, &self.log_keys).map_err(String::from)
    }

    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        let url = match &self.settings.read_url {
            Some(read_url) => read_url.join(path),
            None => self.settings.url.join(&format!("api/v2/{path}")),
        };
        body(self.send(|http| http.get(url))?)
    }
}

/// The log's tree at one size. Nothing in it is trusted before the proof that comes of it has been checked.
struct Tiles<'a> {
    client: &'a Client,
    size: u64,
}

impl HashReader for Tiles<'_> {
    fn read_hashes(&self, indexes: &[u64]) -> Result<Vec<Hash>, TreeError> {
        // C2SP tiles all have one height, and leave it out of their paths.
        let fetch = |tile: Tile| self.client.read(&tile.path().replacen(&format!("/{TILE_HEIGHT}/"), "/", 1));
        let mut tiles = std::collections::HashMap::new();
        let mut hashes = Vec::new();
        for &index in indexes {
            let tile = Tile::from_index(TILE_HEIGHT, index).parent(0, self.size).ok_or(TreeError::IndexesNotInTree)?;
            if let std::collections::hash_map::Entry::Vacant(slot) = tiles.entry(tile) {
                // A partial tile may be gone once the whole one is there.
                let whole = Tile::new(TILE_HEIGHT, tile.level(), tile.level_index(), 1 << TILE_HEIGHT, false);
                slot.insert(fetch(tile).or_else(|_| fetch(whole)).map_err(TreeError::InvalidInput)?);
            }
            hashes.push(tile.hash_at_index(&tiles[&tile], index)?);
        }
        Ok(hashes)
    }
}
