//! Signed JSON Web Tokens and their keys (RFC 7515, 7517, 7518, 7638 and 8037). Only public-key algorithms are known.
//!
//! The usual crate needs a second cryptography library beside `ring`.

use base64::prelude::*;
use proofline_schemas::Digest;
use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use serde::Deserialize;
use serde_json::{Map, Value, json};

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Jwk {
    kty: String,
    pub kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
    /// The private part.
    pub d: Option<String>,
}

#[derive(Deserialize)]
pub struct Header {
    alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    pub jwk: Option<Jwk>,
    crit: Option<Value>,
}

/// A token whose signature has not been checked.
pub struct Jwt<'a> {
    pub header: Header,
    claims: Map<String, Value>,
    signed: &'a str,
    signature: Vec<u8>,
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

/// As thumbprints and `ath` are written.
pub fn encode(digest: Digest) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest.0)
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let header: Header = serde_json::from_slice(&decode(header)?).ok()?;
        let claims = serde_json::from_slice(&decode(claims)?).ok()?;
        // No extension is understood.
        header.crit.is_none().then_some(Self { header, claims, signed, signature: decode(signature)? })
    }

    /// The claims, if this key signed them.
    pub fn verified_by(&self, key: &Jwk) -> Option<Value> {
        let (algorithm, message) = (self.header.alg.as_str(), self.signed.as_bytes());
        if key.alg.as_ref().is_some_and(|own| own != algorithm) || key.purpose.as_ref().is_some_and(|it| it != "sig") {
            return None;
        }
        let rsa = |parameters| {
            // Some issuers put a zero before the modulus.
            let n: Vec<_> = decode(&key.n)?.into_iter().skip_while(|byte| *byte == 0).collect();
            RsaPublicKeyComponents { n, e: decode(&key.e)? }.verify(parameters, message, &self.signature).ok()
        };
        let curve = |algorithm: &'static dyn signature::VerificationAlgorithm, point: Vec<u8>| {
            UnparsedPublicKey::new(algorithm, point).verify(message, &self.signature).ok()
        };
        let uncompressed = || Some([vec![4], decode(&key.x)?, decode(&key.y)?].concat());
        match (algorithm, key.kty.as_str(), key.crv.as_str()) {
            ("RS256", "RSA", _) => rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
            ("RS384", "RSA", _) => rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
            ("RS512", "RSA", _) => rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
            ("PS256", "RSA", _) => rsa(&signature::RSA_PSS_2048_8192_SHA256),
            ("PS384", "RSA", _) => rsa(&signature::RSA_PSS_2048_8192_SHA384),
            ("PS512", "RSA", _) => rsa(&signature::RSA_PSS_2048_8192_SHA512),
            ("ES256", "EC", "P-256") => curve(&signature::ECDSA_P256_SHA256_FIXED, uncompressed()?),
            ("ES384", "EC", "P-384") => curve(&signature::ECDSA_P384_SHA384_FIXED, uncompressed()?),
            ("EdDSA" | "Ed25519", "OKP", "Ed25519") => curve(&signature::ED25519, decode(&key.x)?),
            _ => None,
        }?;
        Some(self.claims.clone().into())
    }
}

impl Jwk {
    pub fn thumbprint(&self) -> String {
        let Self { kty, crv, n, e, x, y, .. } = self;
        let required = match kty.as_str() {
            "RSA" => json!({"e": e, "kty": kty, "n": n}),
            "EC" => json!({"crv": crv, "kty": kty, "x": x, "y": y}),
            _ => json!({"crv": crv, "kty": kty, "x": x}),
        };
        encode(proofline_proof::canonical::digest(&required))
    }
}
