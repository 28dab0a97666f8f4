//! One conditional download, with retries.

use anyhow::{Result, anyhow, bail};
use reqwest::StatusCode;
use reqwest::header::{ETAG, HeaderName, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, RETRY_AFTER};
use serde::{Deserialize, Serialize};
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_RETRY_AFTER_SECONDS: u64 = 60;
const MAX_DOWNLOAD_BYTES: u64 = 8 << 30;

#[derive(Default, Serialize, Deserialize)]
pub struct Validators {
    etag: Option<String>,
    last_modified: Option<String>,
}

pub enum Fetched {
    New(Validators),
    Unchanged,
    Absent(String),
}

impl Fetched {
    /// `None` if it is unchanged.
    pub fn required(self) -> Result<Option<Validators>> {
        match self {
            Self::New(validators) => Ok(Some(validators)),
            Self::Unchanged => Ok(None),
            Self::Absent(url) => bail!("there is nothing at {url}"),
        }
    }
}

/// Why an attempt is worth repeating, and how long the server asked us to wait.
type Passing = (String, Option<Duration>);

pub struct Client(reqwest::blocking::Client);

fn innermost(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().map(ToString::to_string).unwrap_or_default()
}

impl Client {
    pub fn new() -> Result<Self> {
        proofline_tls::install_provider();
        let builder = reqwest::blocking::Client::builder().user_agent(concat!("proofline/", env!("CARGO_PKG_VERSION")));
        // The time-out is for each read, not for the whole download.
        Ok(Self(builder.connect_timeout(Duration::from_secs(10)).timeout(Duration::from_secs(30)).build()?))
    }

    pub fn fetch(&self, url: &str, known: &Validators, path: &Path, show: &dyn Fn(u64, u64)) -> Result<Fetched> {
        let url = reqwest::Url::parse(url).map_err(|error| anyhow!("a feed's address is not a URL: {error}"))?;
        // A mirror's address may hold a password or a token.
        let shown = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let mut attempt = 0;
        loop {
            attempt += 1;
            match self.attempt(&url, &shown, known, path, show)? {
                Ok(fetched) => return Ok(fetched),
                Err((cause, _)) if attempt == ATTEMPTS => bail!("{shown} failed {ATTEMPTS} times: {cause}"),
                Err((_, wait)) => std::thread::sleep(wait.unwrap_or(FIRST_BACKOFF * (1 << (attempt - 1)))),
            }
        }
    }

    fn attempt(
        &self,
        url: &reqwest::Url,
        shown: &str,
        known: &Validators,
        path: &Path,
        show: &dyn Fn(u64, u64),
    ) -> Result<Result<Fetched, Passing>> {
        let conditions = [(IF_NONE_MATCH, &known.etag), (IF_MODIFIED_SINCE, &known.last_modified)];
        let stated = conditions.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let mut response =
            match stated.fold(self.0.get(url.clone()), |request, (name, value)| request.header(name, value)).send() {
                Ok(response) => response,
                Err(error) => return Ok(Err((innermost(&error.without_url()), None))),
            };
        let header =
            |name: HeaderName| response.headers().get(name).and_then(|value| value.to_str().ok()).map(str::to_owned);
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED => return Ok(Ok(Fetched::Unchanged)),
            StatusCode::NOT_FOUND => return Ok(Ok(Fetched::Absent(shown.to_owned()))),
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                let seconds = header(RETRY_AFTER).and_then(|text| text.parse::<u64>().ok());
                return Ok(Err((
                    status.to_string(),
                    seconds.map(|seconds| Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECONDS))),
                )));
            }
            status => bail!("{shown} answered {status}"),
        }
        let (validators, total) =
            (Validators { etag: header(ETAG), last_modified: header(LAST_MODIFIED) }, response.content_length());
        let (mut file, mut buffer, mut done) = (std::fs::File::create(path)?, vec![0; 1 << 16], 0);
        loop {
            match response.read(&mut buffer) {
                Ok(0) => return Ok(Ok(Fetched::New(validators))),
                Ok(_) if done > MAX_DOWNLOAD_BYTES => {
                    bail!("{shown} is over the download limit of {} GiB", MAX_DOWNLOAD_BYTES >> 30)
                }
                Ok(read) => {
                    file.write_all(&buffer[..read])?;
                    done += read as u64;
                    show(done, total.unwrap_or(0).max(done));
                }
                Err(error) => return Ok(Err((format!("it was cut after {done} bytes: {}", innermost(&error)), None))),
            }
        }
    }
}
