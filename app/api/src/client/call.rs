//! One request to a server.

use super::connection::Client;
use crate::errors::NotFound;
use crate::page::{Noted, Page};
use crate::protocol::{BYTES, JSON, MAX_PAGE_ITEMS, SCANNER};
use anyhow::{Context, Result, anyhow, ensure};
use proofline_text::counted;
use reqwest::blocking::Response;
use reqwest::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Method, StatusCode, Url};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use std::fs::File;
use std::io::Seek;
use std::path::Path;
use std::time::{Duration, Instant};

/// How long a server may keep saying that it is busy or starting.
const BUSY_TIMEOUT: Duration = Duration::from_secs(300);
const SHORTEST_WAIT: Duration = Duration::from_millis(100);

enum Body {
    Empty,
    Json(Vec<u8>),
    File(File),
}

pub struct Call<'a> {
    client: &'a Client,
    method: Method,
    url: Url,
    accept: &'static str,
    body: Body,
}

impl Client {
    /// The path is under [`SCANNER`], unless its first part is another root and so starts with a slash.
    pub(super) fn get(&self, path: &[&str]) -> Call<'_> {
        Call::new(self, Method::GET, path)
    }

    pub(super) fn post(&self, path: &[&str]) -> Call<'_> {
        Call::new(self, Method::POST, path)
    }
}

impl<'a> Call<'a> {
    fn new(client: &'a Client, method: Method, path: &[&str]) -> Self {
        let mut url = client.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty();
            match path {
                [root, rest @ ..] if root.starts_with('/') => segments.extend(root.split('/').skip(1)).extend(rest),
                _ => segments.extend(SCANNER.split('/').skip(1)).extend(path),
            };
        }
        Self { client, method, url, accept: JSON, body: Body::Empty }
    }

    /// Adds a parameter for each field of a struct that is not `None`.
    pub fn query(mut self, query: &impl Serialize) -> Result<Self> {
        let fields: serde_json::Map<String, Value> = serde_json::from_value(serde_json::to_value(query)?)?;
        for (name, value) in fields {
            let text = match value {
                Value::Null => continue,
                Value::String(text) => text,
                other => other.to_string(),
            };
            self.url.query_pairs_mut().append_pair(&name, &text);
        }
        Ok(self)
    }

    pub fn accepting(self, accept: &'static str) -> Self {
        Self { accept, ..self }
    }

    pub fn with_document(self, document: &impl Serialize) -> Result<Self> {
        Ok(Self { body: Body::Json(serde_json::to_vec(document)?), ..self })
    }

    pub fn with_file(self, path: &Path) -> Result<Self> {
        ensure!(
            !path.is_dir(),
            "{} is a directory, and --server takes files; name one, or a zip of a feed",
            path.display()
        );
        let file = open_rewindable(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { body: Body::File(file), ..self })
    }

    pub fn send(&self) -> Result<Response> {
        self.send_to(&self.url)
    }

    pub fn bytes(&self) -> Result<Vec<u8>> {
        Ok(self.send()?.bytes()?.into())
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        parse(self.send()?)
    }

    /// Passes the server's notes on to the reporter.
    pub fn noted<T: DeserializeOwned>(&self) -> Result<T> {
        let Noted { result, notes } = self.json()?;
        for note in notes {
            self.client.reporter.note("Server:", &note);
        }
        Ok(result)
    }

    /// Every item of a list.
    pub fn all<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        Ok(self.first(usize::MAX)?.items)
    }

    /// The first `wanted` items of a list, as one page.
    pub fn first<T: DeserializeOwned>(&self, wanted: usize) -> Result<Page<T>> {
        let mut items = Vec::new();
        loop {
            let limit = (wanted - items.len()).clamp(1, MAX_PAGE_ITEMS);
            let mut url = self.url.clone();
            url.query_pairs_mut().append_pair("limit", &limit.to_string());
            url.query_pairs_mut().append_pair("offset", &items.len().to_string());
            let mut page: Page<T> = parse(self.send_to(&url)?)?;
            let is_last = page.next.is_none() || page.items.is_empty();
            items.append(&mut page.items);
            if is_last || items.len() >= wanted {
                items.truncate(wanted);
                if page.unread > 0 {
                    self.client.reporter.warn(&format!("the server could not read {}", counted(page.unread, "scan")));
                }
                return Ok(Page { items, ..page });
            }
        }
    }

    /// Tries again for as long as the server asks for that.
    fn send_to(&self, url: &Url) -> Result<Response> {
        let started = Instant::now();
        loop {
            let response = self.attempt(url)?;
            if response.status().is_success() {
                return Ok(response);
            }
            let time_left = BUSY_TIMEOUT.saturating_sub(started.elapsed());
            match retry_after(&response) {
                Some(wait) if wait < time_left => std::thread::sleep(wait.max(SHORTEST_WAIT)),
                _ => return Err(refusal(response)),
            }
        }
    }

    fn attempt(&self, url: &Url) -> Result<Response> {
        let request = self.client.http.request(self.method.clone(), url.clone()).header(ACCEPT, self.accept);
        let request = match &self.body {
            Body::Empty => request,
            Body::Json(bytes) => request.header(CONTENT_TYPE, JSON).body(bytes.clone()),
            Body::File(file) => {
                let mut file = file.try_clone()?;
                file.rewind()?;
                request.header(CONTENT_TYPE, BYTES).body(file)
            }
        };
        request.send().map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            let advice = if cause.contains("certificate") { "; --server-ca names its authority" } else { "" };
            anyhow!("cannot reach the server at {}: {cause}{advice}", self.client.base)
        })
    }
}

/// A pipe has no length and cannot be sent twice, so it is copied to a file.
fn open_rewindable(path: &Path) -> std::io::Result<File> {
    let mut file = File::open(path)?;
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    std::io::copy(&mut file, &mut copy)?;
    Ok(copy)
}

fn retry_after(response: &Response) -> Option<Duration> {
    let seconds = response.headers().get(RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds))
}

/// The server's own words for why it refused.
fn refusal(response: Response) -> anyhow::Error {
    let status = response.status();
    let problem: Value = serde_json::from_reader(response).unwrap_or_default();
    let detail = problem["detail"].as_str().unwrap_or("check that --server names a Proofline server");
    let message = format!("the server answered {status}: {detail}");
    if status == StatusCode::NOT_FOUND { NotFound(message).into() } else { anyhow!(message) }
}

fn parse<T: DeserializeOwned>(response: Response) -> Result<T> {
    serde_json::from_slice(&response.bytes()?)
        .context("the server's answer cannot be read; is it Proofline, and of this release?")
}
