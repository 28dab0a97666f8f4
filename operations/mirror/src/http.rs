//! One conditional download, with retries.

use anyhow::{Result, anyhow, bail};
use proofline_text::root_cause;
use reqwest::blocking::Response;
use reqwest::header::{ETAG, HeaderName, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, RETRY_AFTER};
use reqwest::{StatusCode, Url};
use serde::{Deserialize, Serialize};
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_RETRY_AFTER_SECONDS: u64 = 60;
const MAX_DOWNLOAD_BYTES: u64 = 8 << 30;

/// Is told the bytes that are done, and then the bytes in all.
pub type OnProgress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// What a server needs to tell whether a file has changed (RFC 9110, section 8.8).
#[derive(Default, Serialize, Deserialize)]
pub struct Validators {
    etag: Option<String>,
    last_modified: Option<String>,
}

pub enum Fetched {
    New(Validators),
    Unchanged,
    Absent { url: String },
}

impl Fetched {
    /// For a file that must exist. `None` if it is unchanged.
    pub fn required(self) -> Result<Option<Validators>> {
        match self {
            Self::New(validators) => Ok(Some(validators)),
            Self::Unchanged => Ok(None),
            Self::Absent { url } => bail!("there is nothing at {url}"),
        }
    }
}

enum Attempt {
    Done(Fetched),
    /// It failed in a way that may pass. The server may have said how long to wait.
    Retry {
        cause: String,
        wait: Option<Duration>,
    },
}

pub struct Client {
    http: reqwest::blocking::Client,
}

impl Client {
    pub fn new() -> Result<Self> {
        proofline_tls::install_provider();
        let http = reqwest::blocking::Client::builder()
            .user_agent(concat!("proofline/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(10))
            // This is for each read, not for the whole download.
            .timeout(Duration::from_secs(30))
            .build()?;
        Ok(Self { http })
    }

    /// Writes the file to `path`, unless it is still the one that `known` describes.
    pub fn fetch(&self, url: &str, known: &Validators, path: &Path, progress: OnProgress) -> Result<Fetched> {
        let url = Url::parse(url).map_err(|error| anyhow!("a feed's address is not a URL: {error}"))?;
        let mut attempts = 0;
        let mut backoff = FIRST_BACKOFF;
        loop {
            attempts += 1;
            match self.attempt(&url, known, path, progress)? {
                Attempt::Done(fetched) => return Ok(fetched),
                Attempt::Retry { cause, .. } if attempts == ATTEMPTS => {
                    bail!("{} failed {ATTEMPTS} times: {cause}", without_secrets(&url))
                }
                Attempt::Retry { wait, .. } => std::thread::sleep(wait.unwrap_or(backoff)),
            }
            backoff *= 2;
        }
    }

    fn attempt(&self, url: &Url, known: &Validators, path: &Path, progress: OnProgress) -> Result<Attempt> {
        let mut request = self.http.get(url.clone());
        if let Some(etag) = &known.etag {
            request = request.header(IF_NONE_MATCH, etag);
        }
        if let Some(last_modified) = &known.last_modified {
            request = request.header(IF_MODIFIED_SINCE, last_modified);
        }
        let response = match request.send() {
            Ok(response) => response,
            Err(error) => return Ok(Attempt::Retry { cause: root_cause(&error.without_url()), wait: None }),
        };
        match response.status() {
            StatusCode::OK => save(response, url, path, progress),
            StatusCode::NOT_MODIFIED => Ok(Attempt::Done(Fetched::Unchanged)),
            StatusCode::NOT_FOUND => Ok(Attempt::Done(Fetched::Absent { url: without_secrets(url) })),
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Ok(Attempt::Retry { cause: status.to_string(), wait: retry_after(&response) })
            }
            status => bail!("{} answered {status}", without_secrets(url)),
        }
    }
}

fn save(mut response: Response, url: &Url, path: &Path, progress: OnProgress) -> Result<Attempt> {
    let validators = Validators { etag: header(&response, ETAG), last_modified: header(&response, LAST_MODIFIED) };
    let stated_length = response.content_length().unwrap_or(0);
    let mut file = std::fs::File::create(path)?;
    let mut buffer = vec![0; 1 << 16];
    let mut done = 0;
    loop {
        let read = match response.read(&mut buffer) {
            Ok(0) => return Ok(Attempt::Done(Fetched::New(validators))),
            Ok(read) => read,
            Err(error) => {
                let cause = format!("it was cut after {done} bytes: {}", root_cause(&error));
                return Ok(Attempt::Retry { cause, wait: None });
            }
        };
        if done > MAX_DOWNLOAD_BYTES {
            bail!("{} is over the download limit of {} GiB", without_secrets(url), MAX_DOWNLOAD_BYTES >> 30);
        }
        file.write_all(&buffer[..read])?;
        done += read as u64;
        progress(done, stated_length.max(done));
    }
}

fn header(response: &Response, name: HeaderName) -> Option<String> {
    let value = response.headers().get(name)?;
    value.to_str().ok().map(str::to_owned)
}

fn retry_after(response: &Response) -> Option<Duration> {
    let seconds: u64 = header(response, RETRY_AFTER)?.parse().ok()?;
    Some(Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECONDS)))
}

/// A mirror's address may hold a password or a token.
fn without_secrets(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}
