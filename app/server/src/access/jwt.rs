//! Signed JSON Web Tokens and their keys. `jsonwebtoken` reads the keys, takes their thumbprints and checks signatures.
//!
//! Its `decode` is not used, because that refuses the algorithm name `Ed25519` (RFC 9864), which some issuers send.

use base64::prelude::*;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind};
use proofline_schemas::Digest;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Map, Value};

/// RFC 7518, section 3.3, asks for 2,048 bits.
const MIN_RSA_MODULUS_BYTES: usize = 256;
const ED25519_KEY_BYTES: usize = 32;

pub struct Key {
    jwk: Jwk,
    decoding_key: DecodingKey,
    /// The one algorithm that it may be used with, if it names one.
    algorithm: Option<String>,
    pub has_private_part: bool,
}

impl Key {
    /// `None` for a key that cannot check a signature, or that is too weak to be trusted with one.
    pub fn from_json(mut json: Value) -> Option<Self> {
        // Some issuers pad their base64, which the specification forbids.
        for number in ["n", "e", "x", "y"] {
            if let Some(Value::String(text)) = json.get_mut(number) {
                text.truncate(text.trim_end_matches('=').len());
            }
        }
        let jwk = Jwk::deserialize(&json).ok()?;
        let decoding_key = DecodingKey::from_jwk(&jwk).ok()?;
        let is_for_signing = matches!(jwk.common.public_key_use, None | Some(PublicKeyUse::Signature));
        if !is_for_signing || !is_sound(&decoding_key) {
            return None;
        }
        let algorithm = json["alg"].as_str().map(str::to_owned);
        Some(Self { jwk, decoding_key, algorithm, has_private_part: !json["d"].is_null() })
    }

    pub fn id(&self) -> Option<&str> {
        self.jwk.common.key_id.as_deref()
    }

    /// As RFC 7638 defines it.
    pub fn thumbprint(&self) -> Option<String> {
        self.jwk.thumbprint(ThumbprintHash::SHA256).ok()
    }
}

fn is_sound(key: &DecodingKey) -> bool {
    match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, .. } => {
            n.iter().skip_while(|&&byte| byte == 0).count() >= MIN_RSA_MODULUS_BYTES
        }
        DecodingKeyKind::SecretOrDer(bytes) => match key.family() {
            AlgorithmFamily::Ec => true,
            // `jsonwebtoken` panics on a shorter one.
            AlgorithmFamily::Ed => bytes.len() == ED25519_KEY_BYTES,
            // A shared secret in a published key set is no secret.
            _ => false,
        },
    }
}

#[derive(Deserialize)]
pub struct Header {
    alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    pub jwk: Option<Value>,
    crit: Option<IgnoredAny>,
}

/// A token whose signature has not been checked.
pub struct Jwt<'a> {
    pub header: Header,
    claims: Map<String, Value>,
    signed_part: &'a str,
    signature: &'a str,
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (signed_part, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed_part.split_once('.')?;
        let header: Header = decode_json(header)?;
        // No extension is understood, so a token that depends on one is refused.
        if header.crit.is_some() {
            return None;
        }
        Some(Self { header, claims: decode_json(claims)?, signed_part, signature: signature.trim_end_matches('=') })
    }

    /// The claims, if this key signed them.
    pub fn verified_by(&self, key: &Key) -> Option<Value> {
        if key.algorithm.as_ref().is_some_and(|own| *own != self.header.alg) {
            return None;
        }
        let algorithm = match self.header.alg.as_str() {
            "Ed25519" => Algorithm::EdDSA,
            name => name.parse().ok()?,
        };
        match jsonwebtoken::crypto::verify(self.signature, self.signed_part.as_bytes(), &key.decoding_key, algorithm) {
            Ok(true) => Some(self.claims.clone().into()),
            Ok(false) | Err(_) => None,
        }
    }
}

fn decode_json<T: DeserializeOwned>(part: &str) -> Option<T> {
    let json = BASE64_URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()?;
    serde_json::from_slice(&json).ok()
}

/// As a certificate's thumbprint and a DPoP proof's `ath` are written.
pub fn encode_digest(digest: Digest) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest.0)
}

/// A claim that holds a time, in seconds since 1970.
pub fn time(claim: &Value) -> Option<i64> {
    claim.as_f64().map(|seconds| seconds as i64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn encoded(bytes: impl AsRef<[u8]>) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    #[test]
    fn a_short_modulus_a_shared_secret_and_a_key_for_encryption_are_no_keys() {
        let rsa = |modulus: &[u8]| json!({"kty": "RSA", "n": encoded(modulus), "e": "AQAB"});
        assert!(Key::from_json(rsa(&[0xff; 256])).is_some());
        assert!(Key::from_json(rsa(&[[0; 128], [0xff; 128]].concat())).is_none());
        assert!(Key::from_json(json!({"kty": "oct", "k": encoded([7; 32])})).is_none());

        let mut for_encryption = rsa(&[0xff; 256]);
        for_encryption["use"] = "enc".into();
        assert!(Key::from_json(for_encryption).is_none());
    }

    /// A DPoP proof brings its own key, so a key of any length or kind may meet any algorithm.
    #[test]
    fn a_key_that_does_not_fit_the_algorithm_verifies_nothing() {
        for length in [0, 1, 31, 32, 33, 48, 300] {
            let number = encoded(vec![9; length]);
            let keys = [
                json!({"kty": "OKP", "crv": "Ed25519", "x": number}),
                json!({"kty": "EC", "crv": "P-256", "x": number, "y": number}),
                json!({"kty": "RSA", "n": number, "e": number}),
            ];
            for key in keys.into_iter().filter_map(Key::from_json) {
                for algorithm in ["none", "HS256", "RS256", "PS256", "ES256", "ES384", "EdDSA", "Ed25519"] {
                    let token =
                        format!("{}.{}.{number}", encoded(json!({"alg": algorithm}).to_string()), encoded("{}"));
                    assert_eq!(Jwt::parse(&token).unwrap().verified_by(&key), None, "{algorithm} {length}");
                }
            }
        }
    }
}
