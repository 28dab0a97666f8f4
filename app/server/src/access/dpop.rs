//! The checks of a DPoP proof (RFC 9449, section 4.3).

use super::caller::{Presented, require};
use super::jwt::{self, Jwt, Key};
use crate::problem::{Answer, Problem};
use proofline_schemas::{Digest, Timestamp};
use proofline_service::sync::lock;
use reqwest::Url;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

/// How far a proof's time may be from now.
const WINDOW_SECONDS: u64 = 60;
const MAX_REMEMBERED_PROOFS: usize = 1 << 20;

#[derive(Default)]
pub struct ProofChecker {
    /// The proofs that have been used, with the time after which each is refused anyway.
    used: Mutex<HashMap<Digest, i64>>,
}

impl ProofChecker {
    /// The request must bring a fresh proof, by the key with this thumbprint, for itself and for this access token.
    pub fn check(&self, thumbprint: &str, access_token: &str, request: &Presented) -> Answer<()> {
        let proof = only_proof(request)
            .ok_or_else(|| Problem::unauthorized("send one DPoP header, with a JWT of the type dpop+jwt"))?;
        let claims = claims_signed_by(&proof, thumbprint)
            .ok_or_else(|| Problem::unauthorized("the key that the token is bound to did not sign the DPoP proof"))?;

        let stated_url = claims["htu"].as_str().and_then(without_query);
        let is_for_this_url = stated_url.is_some() && stated_url == without_query(&request.url);
        require(
            is_for_this_url && claims["htm"] == request.method.as_str(),
            &format!("the DPoP proof is not for {} {}", request.method, request.url),
        )?;
        let token_hash = jwt::encode_digest(Digest::of(access_token.as_bytes()));
        require(claims["ath"] == token_hash, "the DPoP proof is for another token")?;
        let now = Timestamp::now().0;
        let made_at = jwt::time(&claims["iat"]).unwrap_or_default();
        require(now.abs_diff(made_at) <= WINDOW_SECONDS, "the DPoP proof was not made just now")?;
        let id = claims["jti"].as_str().ok_or_else(|| Problem::unauthorized("the DPoP proof has no jti"))?;
        self.use_once(Digest::of(format!("{thumbprint} {id}").as_bytes()), made_at, now)
    }

    fn use_once(&self, proof: Digest, made_at: i64, now: i64) -> Answer<()> {
        let mut used = lock(&self.used);
        // Old proofs are dropped whenever the table would otherwise grow.
        if used.len() == used.capacity() || used.len() >= MAX_REMEMBERED_PROOFS {
            used.retain(|_, end| *end >= now);
        }
        if used.len() >= MAX_REMEMBERED_PROOFS {
            return Err(Problem::too_many(Duration::from_secs(WINDOW_SECONDS)));
        }
        let is_new = used.insert(proof, made_at + WINDOW_SECONDS as i64).is_none();
        require(is_new, "the DPoP proof has been used before")
    }
}

fn only_proof<'a>(request: &Presented<'a>) -> Option<Jwt<'a>> {
    let headers: Vec<_> = request.headers.get_all("dpop").iter().collect();
    let [header] = headers[..] else { return None };
    let proof = Jwt::parse(header.to_str().ok()?)?;
    if proof.header.typ.as_deref() == Some("dpop+jwt") { Some(proof) } else { None }
}

/// A proof holds the public key that signed it.
fn claims_signed_by(proof: &Jwt, thumbprint: &str) -> Option<Value> {
    let key = Key::from_json(proof.header.jwk.clone()?)?;
    if key.has_private_part || key.thumbprint()? != thumbprint {
        return None;
    }
    proof.verified_by(&key)
}

fn without_query(url: &str) -> Option<Url> {
    Url::parse(url.split(['?', '#']).next()?).ok()
}
