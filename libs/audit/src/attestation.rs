//! in-toto statements, and the Sigstore bundles that carry them.

use crate::rekor::LogEntry;
use base64::prelude::*;
use proofline_proof::{canonical, dsse};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{BlobHash, Digest};
use serde::{Deserialize, Serialize};
use serde_json::json;

pub const SIGSTORE_BUNDLE_TYPE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";
const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
const REFERENCE_PREDICATE: &str = "https://in-toto.io/attestation/reference/v0.1";
/// A larger statement names its document by hash, and leaves it out.
const MAX_PAYLOAD_BYTES: usize = 1_000_000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Statement<P> {
    #[serde(rename = "_type")]
    kind: String,
    pub subject: Vec<Subject>,
    pub predicate_type: String,
    pub predicate: P,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Subject {
    name: String,
    digest: Digests,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Digests {
    sha256: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    blake3: Option<String>,
}

impl Subject {
    pub fn of(name: &str, content: &[u8]) -> Self {
        let digest = Digests { sha256: Digest::of(content).hex(), blake3: Some(BlobHash::of(content).hex()) };
        Self { name: name.to_owned(), digest }
    }

    pub fn is(&self, content: &[u8]) -> bool {
        self.digest == Self::of("", content).digest
    }
}

/// An envelope that is still to be signed.
pub fn statement(subject: Vec<Subject>, predicate_type: &str, predicate: impl Serialize) -> DsseEnvelope {
    let statement =
        Statement { kind: STATEMENT_TYPE.into(), subject, predicate_type: predicate_type.into(), predicate };
    dsse::unsigned(dsse::IN_TOTO_TYPE, canonical::to_vec(&statement))
}

/// The member of a bundle that an attestation is about.
pub(crate) struct Attested<'a> {
    pub file: &'a str,
    pub media_type: &'static str,
    pub document: bytes::Bytes,
}

/// A statement about one document.
#[derive(Clone)]
pub struct Attestation {
    /// `sbom`, `score`, `graph` or `edges-001`.
    pub name: String,
    pub document: bytes::Bytes,
    pub media_type: &'static str,
    pub predicate_type: &'static str,
    pub envelope: DsseEnvelope,
}

impl Attestation {
    /// Its subjects are the image, for registries, and the document, for those who have the file alone.
    pub(crate) fn of_image(
        image: Digest,
        name: &str,
        Attested { file, media_type, document }: Attested,
        mut predicate_type: &'static str,
        predicate: impl Serialize,
    ) -> Self {
        let image = Subject { name: "image".into(), digest: Digests { sha256: image.hex(), blake3: None } };
        let subjects = vec![image, Subject::of(file, &document)];
        let mut envelope = statement(subjects.clone(), predicate_type, predicate);
        if envelope.payload.0.len() > MAX_PAYLOAD_BYTES {
            let digest = Digest::of(&document).hex();
            let reference = json!({"downloadLocation": file, "digest": {"sha256": digest}, "mediaType": media_type});
            predicate_type = REFERENCE_PREDICATE;
            envelope = statement(
                subjects,
                predicate_type,
                json!({"attester": {"id": "urn:proofline"}, "references": [reference]}),
            );
        }
        Self { name: name.to_owned(), document, media_type, predicate_type, envelope }
    }

    /// Whether the document is too large for the statement, and must travel beside it.
    pub fn is_by_reference(&self) -> bool {
        self.predicate_type == REFERENCE_PREDICATE
    }

    pub fn file_name(&self) -> String {
        format!("{}.sigstore.json", self.name)
    }

    pub fn sigstore_bundle(&self, entry: Option<&LogEntry>) -> Vec<u8> {
        // Sigstore's hint is our key id in base64.
        let id =
            self.envelope.signatures.first().and_then(|first| format!("sha256:{}", first.keyid).parse::<Digest>().ok());
        let hint = id.map(|id| BASE64_STANDARD.encode(id.0)).unwrap_or_default();
        // cosign passes over a signature whose key id is not of its own making.
        let mut envelope = self.envelope.clone();
        for signature in &mut envelope.signatures {
            signature.keyid.clear();
        }
        let material = json!({"publicKey": {"hint": hint}, "tlogEntries": entry.as_slice()});
        canonical::to_vec(
            &json!({"mediaType": SIGSTORE_BUNDLE_TYPE, "verificationMaterial": material, "dsseEnvelope": envelope}),
        )
    }
}

/// What is read of a Sigstore bundle.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SigstoreBundle {
    pub dsse_envelope: DsseEnvelope,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_over_the_payload_limit_is_named_by_its_hash() {
        for (size, is_by_reference) in [(MAX_PAYLOAD_BYTES - 1000, false), (MAX_PAYLOAD_BYTES, true)] {
            let text = "x".repeat(size);
            let document = Attested { file: "sbom.json", media_type: "text/plain", document: text.clone().into() };
            let attestation = Attestation::of_image(Digest::default(), "sbom", document, "urn:test", &text);
            let read: Statement<serde_json::Value> = serde_json::from_slice(&attestation.envelope.payload.0).unwrap();
            assert!(attestation.envelope.payload.0.len() <= MAX_PAYLOAD_BYTES && read.subject[1].is(text.as_bytes()));
            let referenced = read.predicate["references"][0]["digest"]["sha256"] == Digest::of(text.as_bytes()).hex();
            assert_eq!((attestation.is_by_reference(), referenced), (is_by_reference, is_by_reference));
        }
    }
}
