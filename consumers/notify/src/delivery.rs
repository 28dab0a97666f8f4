//! Posts a message, signed as the Standard Webhooks specification says, and retries.

use crate::message::Message;
use crate::{Endpoint, NotifyError};
use base64::prelude::*;
use proofline_schemas::Timestamp;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{StatusCode, Url};
use ring::hmac;
use std::time::Duration;

const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_RETRY_AFTER_SECONDS: u64 = 60;
const MIN_SECRET_BYTES: usize = 16;

pub struct Courier {
    client: reqwest::blocking::Client,
    url: Url,
    key: Option<hmac::Key>,
}

fn variable(name: &str) -> Result<String, String> {
    let value = std::env::var(name).map(|value| value.trim().to_owned());
    value.ok().filter(|value| !value.is_empty()).ok_or(format!("the variable {name} is not set"))
}

fn address(endpoint: &Endpoint) -> Result<Url, String> {
    let text = match (&endpoint.url, &endpoint.url_env) {
        (Some(url), None) => url.clone(),
        (None, Some(name)) => variable(name)?,
        _ => return Err("give it either url or url_env".into()),
    };
    let url = Url::parse(&text).map_err(|error| format!("its address is not a URL: {error}"))?;
    matches!(url.scheme(), "http" | "https")
        .then_some(url)
        .ok_or("its address must start with https:// or http://".into())
}

/// A secret is `whsec_` and base64, or else its own bytes.
fn key(secret: &str) -> Result<hmac::Key, String> {
    let bytes = secret.strip_prefix("whsec_").map_or(Ok(secret.into()), |encoded| BASE64_STANDARD.decode(encoded));
    let bytes = bytes.map_err(|_| "its secret starts with whsec_, but the rest is not base64")?;
    if bytes.len() < MIN_SECRET_BYTES {
        return Err(format!("its secret is under {MIN_SECRET_BYTES} bytes; make one with `openssl rand -hex 32`"));
    }
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

impl Courier {
    pub fn new(endpoint: &Endpoint) -> Result<Self, NotifyError> {
        proofline_tls::install_provider();
        let make = || {
            let key = endpoint.secret_env.as_deref().map(|name| key(&variable(name)?)).transpose()?;
            let client = reqwest::blocking::Client::builder()
                .user_agent(concat!("proofline/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                .timeout(Duration::from_secs(20));
            Ok(Self { url: address(endpoint)?, key, client: client.build().map_err(|error| error.to_string())? })
        };
        make().map_err(NotifyError::Endpoint)
    }

    pub fn send(&self, message: &Message) -> Result<(), NotifyError> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let backoff = FIRST_BACKOFF * (1 << (attempt - 1));
            let (cause, wait) = match self.post(message) {
                Ok(answer) if answer.status().is_success() => return Ok(()),
                Ok(answer) => {
                    let asked = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
                    let wait =
                        asked.map_or(backoff, |seconds: u64| Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECONDS)));
                    let passes = answer.status().is_server_error()
                        || matches!(answer.status(), StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
                    (format!("answered {}", answer.status()), passes.then_some(wait))
                }
                Err(error) => {
                    let error = error.without_url();
                    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
                    (format!("cannot be reached: {}", causes.last().unwrap_or(&error)), Some(backoff))
                }
            };
            // The path of a webhook is often its secret.
            let origin = self.url.origin().ascii_serialization();
            match wait.filter(|_| attempt < ATTEMPTS) {
                Some(wait) => std::thread::sleep(wait),
                None => return Err(NotifyError::Endpoint(format!("{origin} {cause}"))),
            }
        }
    }

    fn post(&self, Message { id, body }: &Message) -> reqwest::Result<reqwest::blocking::Response> {
        let now = Timestamp::now().0;
        let mut request = self.client.post(self.url.clone()).header(CONTENT_TYPE, "application/json");
        request = request.header("idempotency-key", id).header("webhook-id", id).header("webhook-timestamp", now);
        if let Some(key) = &self.key {
            let tag = hmac::sign(key, format!("{id}.{now}.{body}").as_bytes());
            request = request.header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(tag)));
        }
        request.body(body.clone()).send()
    }
}
