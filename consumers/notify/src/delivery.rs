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

pub struct WebhookClient {
    client: reqwest::blocking::Client,
    url: Url,
    key: Option<hmac::Key>,
}

/// Why one attempt to deliver a message failed.
struct Failure {
    cause: String,
    /// How long to wait before the next attempt. `None` if another attempt would fail too.
    retry_after: Option<Duration>,
}

impl Failure {
    fn refused(answer: &reqwest::blocking::Response, backoff: Duration) -> Self {
        let status = answer.status();
        let cause = format!("answered {status}");
        let is_temporary =
            status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
        if !is_temporary {
            return Self { cause, retry_after: None };
        }
        let asked: Option<u64> = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let wait = match asked {
            Some(seconds) => Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECONDS)),
            None => backoff,
        };
        Self { cause, retry_after: Some(wait) }
    }

    fn unreachable(error: reqwest::Error, backoff: Duration) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let innermost = causes.last().unwrap_or(&error);
        Self { cause: format!("cannot be reached: {innermost}"), retry_after: Some(backoff) }
    }
}

fn variable(name: &str) -> Result<String, String> {
    let value = std::env::var(name).unwrap_or_default();
    if value.trim().is_empty() {
        return Err(format!("the variable {name} is not set"));
    }
    Ok(value.trim().to_owned())
}

fn address(endpoint: &Endpoint) -> Result<Url, String> {
    let text = match (&endpoint.url, &endpoint.url_env) {
        (Some(url), None) => url.clone(),
        (None, Some(name)) => variable(name)?,
        _ => return Err("give it either url or url_env".into()),
    };
    let url = Url::parse(&text).map_err(|error| format!("its address is not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err("its address must start with https:// or http://".into());
    }
    Ok(url)
}

/// A secret is `whsec_` and base64, or else its own bytes.
fn key(secret: &str) -> Result<hmac::Key, String> {
    let bytes = match secret.strip_prefix("whsec_") {
        Some(encoded) => {
            BASE64_STANDARD.decode(encoded).map_err(|_| "its secret starts with whsec_, but the rest is not base64")?
        }
        None => secret.as_bytes().to_vec(),
    };
    if bytes.len() < MIN_SECRET_BYTES {
        return Err(format!("its secret is under {MIN_SECRET_BYTES} bytes; make one with `openssl rand -hex 32`"));
    }
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

fn signature(key: &hmac::Key, id: &str, timestamp: i64, body: &str) -> String {
    let tag = hmac::sign(key, format!("{id}.{timestamp}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(tag))
}

impl WebhookClient {
    pub fn new(endpoint: &Endpoint) -> Result<Self, NotifyError> {
        proofline_tls::install_provider();
        Self::build(endpoint).map_err(NotifyError::Endpoint)
    }

    fn build(endpoint: &Endpoint) -> Result<Self, String> {
        let key = match &endpoint.secret_env {
            Some(name) => Some(key(&variable(name)?)?),
            None => None,
        };
        let url = address(endpoint)?;
        let client = reqwest::blocking::Client::builder()
            .user_agent(concat!("proofline/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(20))
            .build()
            .map_err(|error| error.to_string())?;
        Ok(Self { client, url, key })
    }

    pub fn send(&self, message: &Message) -> Result<(), NotifyError> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let backoff = FIRST_BACKOFF * (1 << (attempt - 1));
            let Failure { cause, retry_after } = match self.post(message) {
                Ok(answer) if answer.status().is_success() => return Ok(()),
                Ok(answer) => Failure::refused(&answer, backoff),
                Err(error) => Failure::unreachable(error, backoff),
            };
            match retry_after {
                Some(wait) if attempt < ATTEMPTS => std::thread::sleep(wait),
                _ => {
                    // The path of a webhook is often its secret, so only the origin is named.
                    let origin = self.url.origin().ascii_serialization();
                    return Err(NotifyError::Endpoint(format!("{origin} {cause}")));
                }
            }
        }
    }

    fn post(&self, Message { id, body }: &Message) -> reqwest::Result<reqwest::blocking::Response> {
        let now = Timestamp::now().0;
        let mut request = self.client.post(self.url.clone()).header(CONTENT_TYPE, "application/json");
        request = request.header("idempotency-key", id).header("webhook-id", id).header("webhook-timestamp", now);
        if let Some(key) = &self.key {
            request = request.header("webhook-signature", signature(key, id, now, body));
        }
        request.body(body.clone()).send()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value is from Python's `hmac`.
    #[test]
    fn a_signature_covers_the_id_the_time_and_the_body() {
        let encoded = format!("whsec_{}", BASE64_STANDARD.encode("0123456789abcdef"));
        for secret in ["0123456789abcdef", &encoded] {
            assert_eq!(
                signature(&key(secret).unwrap(), "id", 100, "{}"),
                "v1,rRpeG3SYZLwBW0lo7xvo6v2sIdPric32UfVx3SdgK7U="
            );
        }
    }

    #[test]
    fn a_short_secret_is_refused() {
        assert_eq!(key("short").unwrap_err(), "its secret is under 16 bytes; make one with `openssl rand -hex 32`");
    }
}
