//! Dead Simple Signing Envelopes, version 1.

use crate::keys::{PublicKey, SigningKey};
use proofline_schemas::proof::{DsseEnvelope, DsseSignature};

pub const MANIFEST_TYPE: &str = "application/vnd.stellaops.scan-manifest.v1+json";
pub const PROOF_ROOT_TYPE: &str = "application/vnd.stellaops.proof-root.v1+json";
pub const BUNDLE_INDEX_TYPE: &str = "application/vnd.proofline.bundle-index.v1+json";
pub const IN_TOTO_TYPE: &str = "application/vnd.in-toto+json";

/// The bytes that a signature covers.
pub fn pre_authentication_encoding(payload_type: &str, payload: &[u8]) -> Vec<u8> {
    let header = format!("DSSEv1 {} {payload_type} {} ", payload_type.len(), payload.len());
    [header.as_bytes(), payload].concat()
}

pub fn unsigned(payload_type: &str, payload: Vec<u8>) -> DsseEnvelope {
    DsseEnvelope { payload_type: payload_type.to_owned(), payload: payload.into(), signatures: Vec::new() }
}

pub fn signature(key: &SigningKey, envelope: &DsseEnvelope) -> DsseSignature {
    let sig = key.sign(&pre_authentication_encoding(&envelope.payload_type, &envelope.payload.0)).into();
    DsseSignature { keyid: key.public().id(), sig }
}

pub fn sign(key: &SigningKey, payload_type: &str, payload: Vec<u8>) -> DsseEnvelope {
    let envelope = unsigned(payload_type, payload);
    DsseEnvelope { signatures: vec![signature(key, &envelope)], ..envelope }
}

/// The payload, if it has the expected type and `key` signed it. A key id is only a hint, so it is not consulted.
pub fn verify<'a>(envelope: &'a DsseEnvelope, payload_type: &str, key: &PublicKey) -> Option<&'a [u8]> {
    let message = pre_authentication_encoding(&envelope.payload_type, &envelope.payload.0);
    let signed = envelope.signatures.iter().any(|signature| key.verifies(&message, &signature.sig.0));
    if signed && envelope.payload_type == payload_type { Some(&envelope.payload.0[..]) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::Algorithm;

    #[test]
    fn the_encoding_is_the_specifications_example() {
        let encoded = pre_authentication_encoding("http://example.com/HelloWorld", b"hello world");
        assert_eq!(encoded, b"DSSEv1 29 http://example.com/HelloWorld 11 hello world");
    }

    #[test]
    fn only_the_signed_payload_type_and_key_verify() {
        for algorithm in [Algorithm::Ed25519, Algorithm::EcdsaP256] {
            let key = SigningKey::generate(algorithm).unwrap();
            let other = SigningKey::generate(algorithm).unwrap();
            let envelope = sign(&key, MANIFEST_TYPE, b"{}".to_vec());
            assert_eq!(verify(&envelope, MANIFEST_TYPE, &key.public()), Some(&b"{}"[..]));
            assert_eq!(verify(&envelope, MANIFEST_TYPE, &other.public()), None);
            assert_eq!(verify(&envelope, PROOF_ROOT_TYPE, &key.public()), None);
            let changed = DsseEnvelope { payload: b"[]".to_vec().into(), ..envelope };
            assert_eq!(verify(&changed, MANIFEST_TYPE, &key.public()), None);
        }
    }
}
