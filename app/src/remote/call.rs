//! One request to a server.

use super::Client;
use crate::output;
use crate::serve::Page;
use crate::serve::api::{Noted, SCANNER};
use anyhow::{Context, Result, anyhow, ensure};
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
const BUSY_PATIENCE: Duration = Duration::from_secs(300);
const PAGE_ITEMS: usize = 1000;

/// The server's own words for why it refused.
#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    detail: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "the server answered {}: {}", self.status, self.detail)
    }
}

impl std::error::Error for Refusal {}

enum Content {
    Nothing,
    Json(Vec<u8>),
    File(File),
}

pub struct Call<'a> {
    client: &'a Client,
    method: Method,
    url: Url,
    accept: &'static str,
    content: Content,
}

impl<'a> Call<'a> {
    pub(super) fn new(client: &'a Client, method: Method, path: &[&str]) -> Self {
        let (root, rest) = path.split_first().filter(|(first, _)| first.starts_with('/')).unwrap_or((&SCANNER, path));
        let mut url = client.base.clone();
        if let Ok(mut parts) = url.path_segments_mut() {
            parts.pop_if_empty().extend(root.split('/').skip(1)).extend(rest);
        }
        Self { client, method, url, accept: "application/json", content: Content::Nothing }
    }

    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        let value = serde_json::to_value(value).unwrap_or_default();
        self.url.query_pairs_mut().append_pair(name, &value.as_str().map_or_else(|| value.to_string(), String::from));
        self
    }

    pub fn with_any(self, name: &str, value: Option<impl Serialize>) -> Self {
        value.into_iter().fold(self, |call, value| call.with(name, value))
    }

    pub fn accepting(self, accept: &'static str) -> Self {
        Self { accept, ..self }
    }

    pub fn document(self, document: &impl Serialize) -> Result<Self> {
        Ok(Self { content: Content::Json(serde_json::to_vec(document)?), ..self })
    }

    pub fn file(self, path: &Path) -> Result<Self> {
        ensure!(
            !path.is_dir(),
            "{} is a directory, and --server takes files; name one, or a zip of a feed",
            path.display()
        );
        let open = || -> std::io::Result<File> {
            let mut file = File::open(path)?;
            if file.metadata()?.is_file() {
                return Ok(file);
            }
            // A pipe has no length, and cannot be sent twice.
            let mut copy = tempfile::tempfile()?;
            std::io::copy(&mut file, &mut copy).map(|_| copy)
        };
        Ok(Self { content: Content::File(open().with_context(|| format!("cannot read {}", path.display()))?), ..self })
    }

    fn attempt(&self, url: &Url) -> Result<Response> {
        let request = self.client.http.request(self.method.clone(), url.clone()).header(ACCEPT, self.accept);
        let request = match &self.content {
            Content::Nothing => request,
            Content::Json(bytes) => request.header(CONTENT_TYPE, "application/json").body(bytes.clone()),
            Content::File(file) => {
                let mut file = file.try_clone()?;
                file.rewind()?;
                request.header(CONTENT_TYPE, "application/octet-stream").body(file)
            }
        };
        request.send().map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            let advice = if cause.contains("certificate") { "; --server-ca names its authority" } else { "" };
            anyhow!("cannot reach the server at {}: {cause}{advice}", self.client.base)
        })
    }

    fn send_to(&self, url: &Url) -> Result<Response> {
        let started = Instant::now();
        loop {
            let response = self.attempt(url)?;
            let status = response.status();
            let wait = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            match wait.map(Duration::from_secs).filter(|wait| *wait < BUSY_PATIENCE.saturating_sub(started.elapsed())) {
                _ if status.is_success() => return Ok(response),
                Some(wait) => std::thread::sleep(wait.max(Duration::from_millis(100))),
                None => {
                    let problem: Value = serde_json::from_reader(response).unwrap_or_default();
                    let detail = problem["detail"].as_str().unwrap_or("check that --server names a Proofline server");
                    return Err(Refusal { status, detail: detail.into() }.into());
                }
            }
        }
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

    /// Prints the server's notes as our own.
    pub fn noted<T: DeserializeOwned>(&self) -> Result<T> {
        let Noted { result, notes } = self.json()?;
        notes.iter().for_each(|note| output::note("Server:", note));
        Ok(result)
    }

    /// The first `wanted` items of a list, as one page.
    pub fn pages<T: DeserializeOwned>(&self, wanted: usize) -> Result<Page<T>> {
        let mut items = Vec::new();
        loop {
            let (mut url, limit) = (self.url.clone(), (wanted - items.len()).clamp(1, PAGE_ITEMS));
            url.query_pairs_mut().extend_pairs([("limit", limit.to_string()), ("offset", items.len().to_string())]);
            let mut page: Page<T> = parse(self.send_to(&url)?)?;
            let is_last = page.next.is_none() || page.items.is_empty();
            items.append(&mut page.items);
            if is_last || items.len() >= wanted {
                items.truncate(wanted);
                if page.unread > 0 {
                    output::note(
                        "warning:",
                        &format!("the server could not read {}", output::counted(page.unread, "scan")),
                    );
                }
                return Ok(Page { items, ..page });
            }
        }
    }
}

fn parse<T: DeserializeOwned>(response: Response) -> Result<T> {
    serde_json::from_slice(&response.bytes()?)
        .context("the server's answer cannot be read; is it Proofline, and of this release?")
}
