//! Authenticated requests to one repository.

use super::host::{Authorization, Host};
use super::login::{self, Login};
use crate::{ImageError, limits};
use base64::prelude::*;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use reqwest::{Method, StatusCode, Url};
use serde::Deserialize;
use std::io::Read;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

pub struct Session {
    pub host: Arc<Host>,
    /// Empty for the catalogue.
    pub repository: String,
    pub login_files: Vec<PathBuf>,
    /// Kept until the registry refuses it, which is how a token's expiry shows.
    pub authorization: Mutex<Option<HeaderValue>>,
}

#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

fn header(scheme: &str, secret: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(&format!("{scheme} {secret}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn basic(login: Option<&Login>) -> Option<HeaderValue> {
    let Login::Password { user, password } = login? else { return None };
    header("Basic", &BASE64_STANDARD.encode(format!("{user}:{password}")))
}

/// One parameter of a challenge such as `Bearer realm="https://a/token",scope="repository:b:pull,push"`.
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let (_scheme, mut rest) = challenge.split_once(' ')?;
    loop {
        let (key, after) = rest.split_once('=')?;
        let (value, remaining) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(',').unwrap_or((after, "")),
        };
        if key.trim_matches([',', ' ']).eq_ignore_ascii_case(name) {
            return Some(value);
        }
        rest = remaining;
    }
}

/// The first challenge of a response that asks for a token.
fn bearer_challenge(response: &Response) -> Option<String> {
    let mut offers = response.headers().get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
    offers.find(|offer| offer.to_ascii_lowercase().starts_with("bearer ")).map(String::from)
}

impl Session {
    pub fn name(&self) -> String {
        format!("{}/{}", self.host.name, self.repository).trim_end_matches('/').into()
    }

    pub fn url(&self, path: &str) -> Result<Url, ImageError> {
        let path =
            if self.repository.is_empty() { format!("./{path}") } else { format!("./{}/{path}", self.repository) };
        self.host.base()?.join(&path).map_err(ImageError::invalid)
    }

    /// A response that succeeded, or `None` for a 404.
    pub fn send(
        &self,
        method: Method,
        url: Url,
        finish: &dyn Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Option<Response>, ImageError> {
        let base = self.host.base()?;
        let attempt = |with: Option<&HeaderValue>| {
            let authorization = with.map(|value| Authorization { meant_for: base, value });
            self.host.send(&method, url.clone(), authorization, finish)
        };
        let known = self.authorization.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let mut response = attempt(known.as_ref())?;
        let is_refusal = |response: &Response| {
            matches!(response.status().as_u16(), 401 | 403) && response.url().origin() == base.origin()
        };
        if response.status() == StatusCode::FORBIDDEN && known.is_some() {
            // Some registries answer an expired token so, and give a challenge only to a request with none.
            response = attempt(None)?;
        }
        if is_refusal(&response) {
            let challenge = bearer_challenge(&response);
            let login = login::find(&self.login_files, &self.host.name, &self.repository);
            // The last try is made with no login, so that a stale one does not block a public image.
            for login in login.iter().flatten().map(Some).chain([None]) {
                let value = match &challenge {
                    Some(challenge) => self.token(challenge, login, &method)?,
                    None => basic(login),
                };
                let Some(value) = value else { continue };
                response = attempt(Some(&value))?;
                if !is_refusal(&response) {
                    *self.authorization.lock().unwrap_or_else(PoisonError::into_inner) = Some(value);
                    break;
                }
            }
            if is_refusal(&response) {
                return Err(self.refusal(login));
            }
        }
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            status if status.is_success() => Ok(Some(response)),
            status => {
                Err(ImageError::Invalid(format!("the registry answered {status} to a {method} for {}", self.name())))
            }
        }
    }

    /// Says why access was refused, given what the search for a login found.
    fn refusal(&self, login: Result<Option<Login>, String>) -> ImageError {
        let name = self.name();
        let host = &self.host.name;
        ImageError::Invalid(match login {
            Ok(Some(_)) => {
                format!(
                    "the registry refused the login for {name}; check the name, and run `docker login {host}` again"
                )
            }
            Ok(None) => format!("{name} needs a login, or does not exist; run `docker login {host}`"),
            Err(why) => format!("{name} needs a login, and none could be read: {why}"),
        })
    }

    /// `None` if the token service refuses.
    fn token(
        &self,
        challenge: &str,
        login: Option<&Login>,
        method: &Method,
    ) -> Result<Option<HeaderValue>, ImageError> {
        let realm = parameter(challenge, "realm").and_then(|realm| Url::parse(realm).ok());
        let realm = realm
            .ok_or_else(|| ImageError::Invalid(format!("the registry {} names no token service", self.host.name)))?;
        let actions = if method == Method::GET { "pull" } else { "pull,push" };
        let scope = if self.repository.is_empty() {
            "registry:catalog:*".into()
        } else {
            format!("repository:{}:{actions}", self.repository)
        };
        let mut url = realm.clone();
        url.query_pairs_mut()
            .extend_pairs(parameter(challenge, "service").map(|service| ("service", service)))
            .append_pair("scope", parameter(challenge, "scope").unwrap_or(&scope));
        let response = match login {
            Some(Login::AccessToken(token)) => return Ok(header("Bearer", token)),
            Some(Login::RefreshToken(token)) => {
                url.query_pairs_mut().extend_pairs([
                    ("grant_type", "refresh_token"),
                    ("client_id", "proofline"),
                    ("refresh_token", token),
                ]);
                let form = |request: RequestBuilder| {
                    request
                        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
                        .body(url.query().unwrap_or_default().to_owned())
                };
                self.host.send(&Method::POST, realm, None, &form)?
            }
            _ => {
                let basic = basic(login);
                let authorization = basic.as_ref().map(|value| Authorization { meant_for: &realm, value });
                self.host.send(&Method::GET, url, authorization, &|request| request)?
            }
        };
        if !response.status().is_success() {
            return Ok(None);
        }
        let Ok(grant) = serde_json::from_slice::<Grant>(&self.body(response)?) else { return Ok(None) };
        let token = grant.token.filter(|token| !token.is_empty()).or(grant.access_token);
        Ok(token.and_then(|token| header("Bearer", &token)))
    }

    pub fn body(&self, response: Response) -> Result<Vec<u8>, ImageError> {
        self.body_within(response, limits::MANIFEST_BYTES)
    }

    pub fn body_within(&self, response: Response, limit: u64) -> Result<Vec<u8>, ImageError> {
        let mut bytes = Vec::new();
        match response.take(limit + 1).read_to_end(&mut bytes) {
            Ok(length) if length as u64 <= limit => Ok(bytes),
            Ok(_) => Err(ImageError::Invalid(format!(
                "an answer from {} is over the size limit of {limit} bytes",
                self.name()
            ))),
            Err(_) => {
                Err(ImageError::Unavailable(format!("the connection to the registry {} was cut", self.host.name)))
            }
        }
    }
}
