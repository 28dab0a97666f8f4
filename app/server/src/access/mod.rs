//! Who a caller is, and what it may do. Nothing is open by default, on loopback either.

mod caller;
mod dpop;
mod jwt;
mod oidc;
mod rate_limit;
mod stored_tokens;

pub use caller::{Caller, Credential, Presented};
pub use stored_tokens::open_session;

use crate::problem::{Answer, Problem};
use anyhow::Result;
use axum::http::Method;
use axum::http::header::{AUTHORIZATION, COOKIE};
use oidc::{Issuer, Scheme};
use proofline_service::{Instance, tokens};
use rate_limit::RateLimit;

pub const SESSION_COOKIE: &str = "proofline_session";
/// A page of another origin cannot set a header, so this one tells the console's own requests from forged ones.
const CONSOLE_HEADER: &str = "x-proofline-console";

pub struct Authenticator {
    instance: Instance,
    issuer: Option<Issuer>,
    needs_certificate: bool,
    pub rate_limit: RateLimit,
}

impl Authenticator {
    pub fn new(instance: &Instance) -> Result<Self> {
        let settings = &instance.config.serve;
        Ok(Self {
            instance: instance.clone(),
            issuer: settings.oidc.clone().map(Issuer::new).transpose()?,
            needs_certificate: settings.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some()),
            rate_limit: RateLimit::new(settings.requests_per_second),
        })
    }

    pub fn identify(&self, request: &Presented) -> Answer<Caller> {
        if self.needs_certificate && request.certificate.is_none() {
            return Err(Problem::unauthorized("this server needs a client certificate"));
        }
        let Some(authorization) = request.headers.get(AUTHORIZATION) else { return self.identify_session(request) };
        let (scheme, secret) = authorization.to_str().unwrap_or_default().split_once(' ').unwrap_or_default();
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Scheme::Bearer,
            "dpop" => Scheme::Dpop,
            _ => return Err(Problem::unauthorized("write the Authorization header as: Bearer TOKEN")),
        };
        let secret = secret.trim();
        if scheme == Scheme::Bearer && secret.starts_with(tokens::PREFIX) {
            return stored_tokens::identify(&self.instance, secret);
        }
        match &self.issuer {
            Some(issuer) => issuer.identify(secret, scheme, request),
            None => Err(stored_tokens::unknown_token()),
        }
    }

    fn identify_session(&self, request: &Presented) -> Answer<Caller> {
        let headers = request.headers.get_all(COOKIE).into_iter().filter_map(|value| value.to_str().ok());
        let mut cookies = headers.flat_map(|value| value.split(';')).filter_map(|pair| pair.trim().split_once('='));
        let Some((_, secret)) = cookies.find(|(name, _)| *name == SESSION_COOKIE) else {
            return Err(Problem::unauthorized(
                "send a token as: Authorization: Bearer TOKEN; `proofline token create` makes one",
            ));
        };
        if request.method != Method::GET && !request.headers.contains_key(CONSOLE_HEADER) {
            return Err(Problem::forbidden(format!(
                "a session may change things only with the header {CONSOLE_HEADER}"
            )));
        }
        stored_tokens::identify(&self.instance, secret)
    }
}
