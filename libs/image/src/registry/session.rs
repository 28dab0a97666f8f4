//! Authenticated requests to one repository.

use super::host::Host;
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
    let mut rest = challenge.split_once(' ')?.1;
    loop {
        let (key, after) = rest.split_once('=')?;
        let value;
        (value, rest) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(',').unwrap_or((after, "")),
        };
        if key.trim_matches([',', ' ']).eq_ignore_ascii_case(name) {
            return Some(value);
        }
    }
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
        let attempt =
            |with: Option<&HeaderValue>| self.host.send(&method, url.clone(), with.map(|value| (base, value)), finish);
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
            let offers = response.headers().get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
            let challenge = offers.map(String::from).find(|offer| offer.to_ascii_lowercase().starts_with("bearer "));
            let login = login::find(&self.login_files, &self.host.name, &self.repository);
            // With no login last, so that a stale one does not block a public image.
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
                let (name, host) = (self.name(), &self.host.name);
                return Err(ImageError::Invalid(match login {
                    Ok(Some(_)) => format!(
                        "the registry refused the login for {name}; check the name, and run `docker login {host}` again"
                    ),
                    Ok(None) => format!("{name} needs a login, or does not exist; run `docker login {host}`"),
                    Err(why) => format!("{name} needs a login, and none could be read: {why}"),
                }));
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
            _ => self
                .host
                .send(&Method::GET, url, basic(login).as_ref().map(|value| (&realm, value)), &|request| request)?,
        };
        if !response.status().is_success() {
            return Ok(None);
        }
        let grant = serde_json::from_slice::<Grant>(&self.body(response)?).ok();
        Ok(grant
            .and_then(|grant| header("Bearer", &grant.token.filter(|token| !token.is_empty()).or(grant.access_token)?)))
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
