//! Who a caller is, and what it may do. Nothing is open by default, on loopback either.

mod jwt;
mod oidc;
pub mod rate;
pub mod tokens;

use super::http::{Answer, Problem};
use crate::site::Site;
use anyhow::Result;
use axum::http::header::{AUTHORIZATION, COOKIE};
use axum::http::{HeaderMap, Method};
use proofline_schemas::{Digest, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use tokens::{Kind, Tokens};

pub const SESSION_COOKIE: &str = "proofline_session";
/// A page of another origin cannot set a header, so this one tells the console's own requests from forged ones.
pub const CONSOLE_HEADER: &str = "x-proofline-console";
/// A caller may say which tenant it means, and is refused if its token is another's.
pub const TENANT_HEADER: &str = "x-proofline-tenant";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
pub enum Scope {
    /// Read scans, findings, proofs and graphs, and replay scores
    #[serde(rename = "scanner.catalog.read")]
    #[value(alias = "scanner.catalog.read")]
    Read,
    /// Submit images and binaries
    #[serde(rename = "scanner.scan")]
    #[value(alias = "scanner.scan")]
    Scan,
    /// Make and download SBOMs, bundles and signed reports
    #[serde(rename = "scanner.export")]
    #[value(alias = "scanner.export")]
    Export,
    /// Add VEX, waivers and other evidence, which changes scores
    #[serde(rename = "scanner.evidence")]
    #[value(alias = "scanner.evidence")]
    Evidence,
    /// Read the tenant's audit log
    #[serde(rename = "scanner.audit")]
    #[value(alias = "scanner.audit")]
    Audit,
    /// Read /metrics, which counts the work of all tenants
    #[serde(rename = "scanner.metrics")]
    #[value(alias = "scanner.metrics")]
    Metrics,
    /// Import and update feeds, which all tenants share
    #[serde(rename = "scanner.feeds")]
    #[value(alias = "scanner.feeds")]
    Feeds,
}

impl Scope {
    pub const ALL: [Self; 7] =
        [Self::Read, Self::Scan, Self::Export, Self::Evidence, Self::Audit, Self::Metrics, Self::Feeds];
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Caller {
    /// As the audit log names it.
    pub name: String,
    pub tenant: String,
    pub scopes: BTreeSet<Scope>,
    pub expires_at: Option<Timestamp>,
    #[serde(skip)]
    pub credential: Credential,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credential {
    /// One of ours, by its hash.
    Stored(Kind, Digest),
    Oidc {
        is_bound: bool,
    },
}

/// What a request shows of who sent it.
pub struct Presented<'a> {
    pub method: &'a Method,
    /// With no query.
    pub url: String,
    pub headers: &'a HeaderMap,
    /// The hash of a client certificate that TLS has verified.
    pub certificate: Option<Digest>,
}

pub struct Doorkeeper {
    tokens: Tokens,
    issuer: Option<oidc::Issuer>,
    needs_certificate: bool,
    pub rate: rate::Limiter,
}

impl Doorkeeper {
    pub fn new(site: &Site) -> Result<Self> {
        let settings = &site.config.serve;
        Ok(Self {
            tokens: Tokens::of(site),
            issuer: settings.oidc.clone().map(oidc::Issuer::new).transpose()?,
            needs_certificate: settings.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some()),
            rate: rate::Limiter::new(settings.requests_per_second),
        })
    }

    pub fn identify(&self, request: &Presented) -> Answer<Caller> {
        if self.needs_certificate && request.certificate.is_none() {
            return Err(Problem::unauthorized("this server needs a client certificate"));
        }
        let Some(authorization) = request.headers.get(AUTHORIZATION) else { return self.session(request) };
        let (scheme, secret) = authorization.to_str().ok().and_then(|value| value.split_once(' ')).unwrap_or_default();
        match (scheme.to_ascii_lowercase().as_str(), secret.trim(), &self.issuer) {
            ("bearer", secret, _) if secret.starts_with(tokens::PREFIX) => self.tokens.caller(secret),
            (scheme @ ("bearer" | "dpop"), secret, Some(issuer)) => issuer.caller(secret, scheme == "dpop", request),
            ("bearer" | "dpop", ..) => Err(Problem::unauthorized(tokens::UNKNOWN)),
            _ => Err(Problem::unauthorized("write the Authorization header as: Bearer TOKEN")),
        }
    }

    fn session(&self, request: &Presented) -> Answer<Caller> {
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
        self.tokens.caller(secret)
    }
}

impl Caller {
    pub fn permit(&self, scope: Scope, headers: &HeaderMap) -> Answer<()> {
        if headers.get_all(TENANT_HEADER).iter().any(|tenant| tenant.as_bytes() != self.tenant.as_bytes()) {
            return Err(Problem::forbidden(format!("the token is for the tenant {}, and no other", self.tenant)));
        }
        let lacking = || Problem::forbidden(format!("the token lacks the scope {scope}"));
        self.scopes.contains(&scope).then_some(()).ok_or_else(lacking)
    }
}
