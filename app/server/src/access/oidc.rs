//! Access tokens from an OpenID Connect issuer, which may be bound to a key (DPoP, RFC 9449) or to a client
//! certificate (RFC 8705).

use super::caller::{Caller, Credential, Presented, require};
use super::dpop::ProofChecker;
use super::jwt::{self, Jwt, Key};
use crate::problem::{Answer, Problem};
use anyhow::{Context, Result, ensure};
use proofline_api::access::{Scope, parse_tenant};
use proofline_schemas::Timestamp;
use proofline_service::config::Oidc;
use proofline_service::sync::lock;
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeSet;
use std::io::Read;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How far the issuer's clock may be from ours, in seconds.
const LEEWAY: i64 = 30;
/// The key set is read again after this, so that a withdrawn key stops working.
const KEYS_LIFETIME: Duration = Duration::from_secs(300);
/// A token with an unknown key has the set read again, but no more often than this.
const MIN_KEYS_AGE: Duration = Duration::from_secs(5);
const KEYS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_KEYS_BYTES: u64 = 1 << 20;

/// The first word of the `Authorization` header.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Bearer,
    Dpop,
}

pub struct Issuer {
    settings: Oidc,
    key_set: Mutex<KeySet>,
    proofs: ProofChecker,
}

struct KeySet {
    keys: Arc<[Key]>,
    last_attempt: Instant,
}

impl Issuer {
    pub fn new(settings: Oidc) -> Result<Self> {
        let key_set = KeySet { keys: read_keys(&settings.jwks)?, last_attempt: Instant::now() };
        Ok(Self { settings, key_set: Mutex::new(key_set), proofs: ProofChecker::default() })
    }

    pub fn identify(&self, secret: &str, scheme: Scheme, request: &Presented) -> Answer<Caller> {
        let token = Jwt::parse(secret).ok_or_else(|| Problem::unauthorized("the token is neither ours nor a JWT"))?;
        let claims = self.verify(&token, KEYS_LIFETIME).or_else(|| self.verify(&token, MIN_KEYS_AGE));
        let claims = claims.ok_or_else(|| Problem::unauthorized("no key of the issuer signed the token"))?;
        let expires_at = self.check_claims(&claims)?;
        let credential = self.check_binding(&claims["cnf"], secret, scheme, request)?;

        let subject = claims["sub"].as_str().ok_or_else(|| Problem::unauthorized("the token has no subject"))?;
        let tenant_claim = self.settings.tenant_claim.as_deref().unwrap_or("tenant");
        let tenant = parse_tenant(claims[tenant_claim].as_str().unwrap_or_default())
            .map_err(|_| Problem::unauthorized(format!("the token's claim {tenant_claim} names no tenant")))?;
        let name = format!("oidc:{subject}");
        Ok(Caller { name, tenant, scopes: granted_scopes(&claims), expires_at: Some(expires_at), credential })
    }

    /// The token's claims, if a key of a set that is no older than `max_age` signed them.
    fn verify(&self, token: &Jwt, max_age: Duration) -> Option<Value> {
        let wanted_id = token.header.kid.as_deref();
        let keys = self.keys(max_age);
        keys.iter().filter(|key| wanted_id.is_none() || key.id() == wanted_id).find_map(|key| token.verified_by(key))
    }

    /// While the issuer is down, the last set stays in use. Only one request waits for it.
    fn keys(&self, max_age: Duration) -> Arc<[Key]> {
        let mut key_set = lock(&self.key_set);
        if key_set.last_attempt.elapsed() <= max_age {
            return key_set.keys.clone();
        }
        key_set.last_attempt = Instant::now();
        drop(key_set);

        let read = read_keys(&self.settings.jwks);
        let mut key_set = lock(&self.key_set);
        match read {
            Ok(keys) => key_set.keys = keys,
            Err(error) => {
                tracing::warn!(error = proofline_text::describe_error(&error), "the last key set stays in use")
            }
        }
        key_set.keys.clone()
    }

    /// Returns when the token expires.
    fn check_claims(&self, claims: &Value) -> Answer<Timestamp> {
        let now = Timestamp::now().0;
        require(claims["iss"] == self.settings.issuer, "the token is from another issuer")?;
        let is_for_us = strings(&claims["aud"]).any(|audience| audience == self.settings.audience);
        require(is_for_us, "the token is for another audience")?;
        let expires_at = jwt::time(&claims["exp"]).ok_or_else(|| Problem::unauthorized("the token has no expiry"))?;
        require(now - LEEWAY < expires_at, &format!("the token expired at {}", Timestamp(expires_at)))?;
        require(jwt::time(&claims["nbf"]).is_none_or(|start| start <= now + LEEWAY), "the token is not valid yet")?;
        Ok(Timestamp(expires_at))
    }

    /// Checks that the request comes from the holder that the token's confirmation claim names.
    fn check_binding(
        &self,
        confirmation: &Value,
        secret: &str,
        scheme: Scheme,
        request: &Presented,
    ) -> Answer<Credential> {
        let key_thumbprint = confirmation["jkt"].as_str();
        let certificate_thumbprint = confirmation["x5t#S256"].as_str();
        let is_bound = key_thumbprint.is_some() || certificate_thumbprint.is_some();
        if !is_bound {
            require(confirmation.is_null(), "the token is bound in a way that this server cannot check")?;
            require(!self.settings.require_binding, "this server takes only tokens bound by DPoP or to a certificate")?;
        }
        let right_scheme = if key_thumbprint.is_some() { Scheme::Dpop } else { Scheme::Bearer };
        require(scheme == right_scheme, "the scheme must be DPoP for a token that is bound to a key, and else Bearer")?;
        if let Some(thumbprint) = key_thumbprint {
            self.proofs.check(thumbprint, secret, request)?;
        }
        if let Some(thumbprint) = certificate_thumbprint {
            let is_holder = request.certificate.is_some_and(|shown| jwt::encode_digest(shown) == thumbprint);
            require(is_holder, "the token is bound to another client certificate")?;
        }
        Ok(Credential::Oidc { is_bound })
    }
}

/// A claim that is one string or a list of them.
fn strings(claim: &Value) -> impl Iterator<Item = &str> {
    let values = match claim {
        Value::Array(values) => values.as_slice(),
        one => std::slice::from_ref(one),
    };
    values.iter().filter_map(Value::as_str)
}

fn granted_scopes(claims: &Value) -> BTreeSet<Scope> {
    let lists = strings(&claims["scope"]).chain(strings(&claims["scp"]));
    let granted: Vec<_> = lists.flat_map(|list| list.split(' ')).collect();
    Scope::ALL.into_iter().filter(|scope| granted.contains(&scope.to_string().as_str())).collect()
}

/// `place` is a URL or a file. Keys that cannot check a signature are left out.
fn read_keys(place: &str) -> Result<Arc<[Key]>> {
    #[derive(Deserialize)]
    struct Published {
        keys: Vec<Value>,
    }
    let cannot_read = || format!("cannot read the key set at {place}");
    let text = if place.contains("://") { download(place) } else { proofline_text::read_text(place.as_ref()) };
    let published: Published = serde_json::from_str(&text.with_context(cannot_read)?).with_context(cannot_read)?;
    Ok(published.keys.into_iter().filter_map(Key::from_json).collect())
}

fn download(url: &str) -> Result<String> {
    let url = reqwest::Url::parse(url)?;
    ensure!(proofline_api::is_private(&url), "a key set must come over https");
    let client = proofline_api::client_builder(&url).timeout(KEYS_TIMEOUT).build()?;
    let mut text = String::new();
    client.get(url).send()?.error_for_status()?.take(MAX_KEYS_BYTES).read_to_string(&mut text)?;
    Ok(text)
}
