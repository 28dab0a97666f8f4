//! Access tokens from an OpenID Connect issuer, which may be bound to a key (DPoP, RFC 9449) or to a client
//! certificate (RFC 8705).

use super::jwt::{self, Jwk, Jwt};
use super::{Caller, Credential, Presented, Scope};
use crate::serve::http::{Answer, Problem};
use crate::serve::lock;
use crate::serve::settings::Oidc;
use anyhow::{Context, Result, ensure};
use proofline_schemas::{Digest, Timestamp};
use serde::Deserialize;
use serde_json::Value;
use std::collections::HashMap;
use std::io::Read;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How far the issuer's clock may be from ours, in seconds.
const LEEWAY: i64 = 30;
/// How far a DPoP proof's time may be from now, in seconds.
const PROOF_WINDOW: i64 = 60;
const MAX_REMEMBERED_PROOFS: usize = 1 << 20;
/// The key set is read again after this, so that a withdrawn key stops working.
const KEYS_LIFETIME: Duration = Duration::from_secs(300);
/// A token with an unknown key has it read again, but no more often than this.
const KEYS_PAUSE: Duration = Duration::from_secs(5);
const KEYS_PATIENCE: Duration = Duration::from_secs(10);
const MAX_KEYS_BYTES: u64 = 1 << 20;

pub struct Issuer {
    settings: Oidc,
    keys: Mutex<(Instant, Arc<[Jwk]>)>,
    /// The DPoP proofs that have been used, with the time after which each is refused anyway.
    used_proofs: Mutex<HashMap<Digest, i64>>,
}

fn read_keys(place: &str) -> Result<Arc<[Jwk]>> {
    #[derive(Deserialize)]
    struct KeySet {
        keys: Vec<Jwk>,
    }
    let read = || -> Result<Arc<[Jwk]>> {
        let mut text = String::new();
        if place.contains("://") {
            let url = reqwest::Url::parse(place)?;
            ensure!(crate::remote::is_private(&url), "a key set must come over https");
            let client = crate::remote::client_for(&url).timeout(KEYS_PATIENCE).build()?;
            client.get(url).send()?.error_for_status()?.take(MAX_KEYS_BYTES).read_to_string(&mut text)?;
        } else {
            text = crate::config::read_text(place.as_ref())?;
        }
        Ok(serde_json::from_str::<KeySet>(&text)?.keys.into())
    };
    read().with_context(|| format!("cannot read the key set at {place}"))
}

fn require(holds: bool, otherwise: &str) -> Answer<()> {
    holds.then_some(()).ok_or_else(|| Problem::unauthorized(otherwise))
}

fn time(claim: &Value) -> Option<i64> {
    claim.as_f64().map(|seconds| seconds as i64)
}

/// A claim that is one string or a list of them.
fn strings(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Value::as_str)
}

impl Issuer {
    pub fn new(settings: Oidc) -> Result<Self> {
        let keys = Mutex::new((Instant::now(), read_keys(&settings.jwks)?));
        Ok(Self { settings, keys, used_proofs: Mutex::default() })
    }

    /// While the issuer is down, the last set stays in use. Only one request waits for it.
    fn keys(&self, no_older_than: Duration) -> Arc<[Jwk]> {
        let mut keys = lock(&self.keys);
        if keys.0.elapsed() > no_older_than {
            keys.0 = Instant::now();
            drop(keys);
            let read = read_keys(&self.settings.jwks);
            keys = lock(&self.keys);
            match read {
                Ok(read) => keys.1 = read,
                Err(error) => tracing::warn!(error = crate::output::describe(&error), "the last key set stays in use"),
            }
        }
        keys.1.clone()
    }

    pub fn caller(&self, secret: &str, is_dpop: bool, request: &Presented) -> Answer<Caller> {
        let token = Jwt::parse(secret).ok_or_else(|| Problem::unauthorized("the token is neither ours nor a JWT"))?;
        let verify = |age| {
            let is_meant = |key: &&Jwk| token.header.kid.is_none() || key.kid == token.header.kid;
            self.keys(age).iter().filter(is_meant).find_map(|key| token.verified_by(key))
        };
        let claims = verify(KEYS_LIFETIME).or_else(|| verify(KEYS_PAUSE));
        let claims = claims.ok_or_else(|| Problem::unauthorized("no key of the issuer signed the token"))?;

        let (Oidc { issuer, audience, tenant_claim, require_binding, .. }, now) = (&self.settings, Timestamp::now().0);
        require(claims["iss"] == **issuer, "the token is from another issuer")?;
        require(strings(&claims["aud"]).any(|meant| meant == audience), "the token is for another audience")?;
        let expires_at = time(&claims["exp"]).ok_or_else(|| Problem::unauthorized("the token has no expiry"))?;
        require(now - LEEWAY < expires_at, &format!("the token expired at {}", Timestamp(expires_at)))?;
        require(time(&claims["nbf"]).is_none_or(|start| start <= now + LEEWAY), "the token is not valid yet")?;

        let [key, certificate] = ["jkt", "x5t#S256"].map(|kind| claims["cnf"][kind].as_str());
        let is_bound = key.or(certificate).is_some();
        require(is_bound || claims["cnf"].is_null(), "the token is bound in a way that this server cannot check")?;
        require(is_bound || !require_binding, "this server takes only tokens bound by DPoP or to a certificate")?;
        require(
            key.is_some() == is_dpop,
            "the scheme must be DPoP for a token that is bound to a key, and else Bearer",
        )?;
        key.map(|key| self.check_proof(key, secret, request)).transpose()?;
        let is_holder = certificate.is_none() || certificate == request.certificate.map(jwt::encode).as_deref();
        require(is_holder, "the token is bound to another client certificate")?;

        let tenant_claim = tenant_claim.as_deref().unwrap_or("tenant");
        let tenant = claims[tenant_claim].as_str().and_then(|name| crate::commands::tenant(name).ok());
        let granted: Vec<_> =
            strings(&claims["scope"]).chain(strings(&claims["scp"])).flat_map(|it| it.split(' ')).collect();
        Ok(Caller {
            name: format!(
                "oidc:{}",
                claims["sub"].as_str().ok_or_else(|| Problem::unauthorized("the token has no subject"))?
            ),
            tenant: tenant
                .ok_or_else(|| Problem::unauthorized(format!("the token's claim {tenant_claim} names no tenant")))?,
            scopes: Scope::ALL.into_iter().filter(|scope| granted.contains(&scope.to_string().as_str())).collect(),
            expires_at: Some(Timestamp(expires_at)),
            credential: Credential::Oidc { is_bound },
        })
    }

    /// The checks of RFC 9449, section 4.3.
    fn check_proof(&self, thumbprint: &str, secret: &str, request: &Presented) -> Answer<()> {
        let headers: Vec<_> = request.headers.get_all("dpop").iter().collect();
        let proof = headers.first().filter(|_| headers.len() == 1).and_then(|value| Jwt::parse(value.to_str().ok()?));
        let proof = proof.filter(|proof| proof.header.typ.as_deref() == Some("dpop+jwt"));
        let proof =
            proof.ok_or_else(|| Problem::unauthorized("send one DPoP header, with a JWT of the type dpop+jwt"))?;
        let key = proof.header.jwk.as_ref().filter(|key| key.d.is_none() && key.thumbprint() == thumbprint);
        let claims = key.and_then(|key| proof.verified_by(key));
        let claims = claims
            .ok_or_else(|| Problem::unauthorized("the key that the token is bound to did not sign the DPoP proof"))?;

        let normal = |url: &str| reqwest::Url::parse(url.split(['?', '#']).next()?).ok();
        let is_here = claims["htu"].as_str().and_then(normal).is_some_and(|url| Some(url) == normal(&request.url));
        require(
            is_here && claims["htm"] == request.method.as_str(),
            &format!("the DPoP proof is not for {} {}", request.method, request.url),
        )?;
        require(claims["ath"] == jwt::encode(Digest::of(secret.as_bytes())), "the DPoP proof is for another token")?;
        let (now, made) = (Timestamp::now().0, time(&claims["iat"]).unwrap_or_default());
        require(now.abs_diff(made) <= PROOF_WINDOW as u64, "the DPoP proof was not made just now")?;
        let id = claims["jti"].as_str().ok_or_else(|| Problem::unauthorized("the DPoP proof has no jti"))?;

        let mut used = lock(&self.used_proofs);
        if used.len() == used.capacity() || used.len() >= MAX_REMEMBERED_PROOFS {
            used.retain(|_, end| *end >= now);
        }
        if used.len() >= MAX_REMEMBERED_PROOFS {
            return Err(Problem::too_many(Duration::from_secs(PROOF_WINDOW as u64)));
        }
        let is_new = used.insert(Digest::of(format!("{thumbprint} {id}").as_bytes()), made + PROOF_WINDOW).is_none();
        require(is_new, "the DPoP proof has been used before")
    }
}
