//! Reads what `cosign download signature` or `cosign download attestation` prints, a DSSE envelope, or a Sigstore bundle.
//!
//! The images that a claim is about are read from its signed bytes, never from beside them.

use super::piece::store;
use crate::instance::Instance;
use anyhow::{Context, Result, ensure};
use proofline_proof::{canonical, dsse};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SignedClaim};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Digest, Payload};
use serde::Deserialize;
use serde_json::Value;
use std::path::Path;

struct ClaimAboutImages {
    claim: SignedClaim,
    images: Vec<Digest>,
}

pub fn read(instance: &Instance, path: &Path) -> Result<Vec<EvidenceRef>> {
    let text = proofline_text::read_text(path)?;
    let mut pieces = Vec::new();
    for document in serde_json::Deserializer::from_str(&text).into_iter::<Value>() {
        let document = document.with_context(|| path.display().to_string())?;
        let Some(ClaimAboutImages { claim, images }) = claim_in(&document) else { continue };
        for image in images {
            pieces.push(store(instance, EvidenceKind::Provenance, image.to_string(), &canonical::to_vec(&claim))?);
        }
    }
    ensure!(!pieces.is_empty(), "{} holds no cosign signature or SLSA attestation of an image", path.display());
    Ok(pieces)
}

fn claim_in(document: &Value) -> Option<ClaimAboutImages> {
    if let Ok(message) = Payload::deserialize(&document["Payload"])
        && let Ok(signature) = Payload::deserialize(&document["Base64Signature"])
    {
        return cosign_signature(message, signature);
    }
    let envelope = document.get("dsseEnvelope").unwrap_or(document);
    in_toto_attestation(DsseEnvelope::deserialize(envelope).ok()?)
}

fn cosign_signature(message: Payload, signature: Payload) -> Option<ClaimAboutImages> {
    let signed: Value = serde_json::from_slice(&message.0).ok()?;
    let image = signed["critical"]["image"]["docker-manifest-digest"].as_str()?.parse().ok()?;
    let claim = SignedClaim { kind: "cosign signature".into(), message, signatures: vec![signature] };
    Some(ClaimAboutImages { claim, images: vec![image] })
}

fn in_toto_attestation(envelope: DsseEnvelope) -> Option<ClaimAboutImages> {
    if envelope.payload_type != dsse::IN_TOTO_TYPE {
        return None;
    }
    let statement: Value = serde_json::from_slice(&envelope.payload.0).ok()?;
    let kind = statement["predicateType"].as_str()?;
    if !kind.starts_with("https://slsa.dev/provenance/") && kind != "https://sigstore.dev/cosign/sign/v1" {
        return None;
    }
    let subjects = statement["subject"].as_array()?;
    let hashes = subjects.iter().filter_map(|subject| subject["digest"]["sha256"].as_str());
    let images = hashes.filter_map(|hex| format!("sha256:{hex}").parse().ok()).collect();
    let claim = SignedClaim {
        kind: kind.to_owned(),
        message: dsse::pre_authentication_encoding(&envelope.payload_type, &envelope.payload.0).into(),
        signatures: envelope.signatures.into_iter().map(|signature| signature.sig).collect(),
    };
    Some(ClaimAboutImages { claim, images })
}
