//! Entries of a Rekor v2 log, and their verification with no network.

use proofline_proof::keys::PublicKey;
use proofline_proof::merkle::{Checkpoint, Hash, Inclusion, record_hash};
use proofline_proof::{canonical, dsse};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Digest, Payload};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// What we submit is a few hundred bytes whatever the payload's size, so this bounds what the log may answer.
pub const MAX_ENTRY_BYTES: usize = 100_000;
const KIND: &str = "hashedrekord";
const VERSION: &str = "0.0.2";
const UNSIGNED_CHECKPOINT: &str = "the log's key did not sign its checkpoint";

/// The one kind of entry that Rekor v2 has: a signature over a digest.
pub struct HashedRekord {
    pub digest: Digest,
    pub signature: Payload,
    /// In DER.
    pub public_key: Payload,
}

impl HashedRekord {
    /// Of the first signature that one of `keys` made. The error says why Rekor would not take it.
    pub fn of(envelope: &DsseEnvelope, keys: &[PublicKey]) -> Result<Self, &'static str> {
        let message = dsse::pre_authentication_encoding(&envelope.payload_type, &envelope.payload.0);
        let mut pairs =
            envelope.signatures.iter().flat_map(|signature| keys.iter().map(move |key| (&signature.sig, key)));
        let (signature, key) =
            pairs.find(|(signature, key)| key.verifies(&message, &signature.0)).ok_or("it is not signed")?;
        if matches!(key, PublicKey::Ed25519(_)) {
            return Err(
                "it takes no Ed25519 signature; `proofline keys rotate --algorithm p256` mends that for later ones",
            );
        }
        Ok(Self { digest: Digest::of(&message), signature: signature.clone(), public_key: key.to_der().into() })
    }

    fn digest_bytes(&self) -> Payload {
        self.digest.0.to_vec().into()
    }

    fn signature_json(&self) -> Value {
        let verifier = json!({"publicKey": {"rawBytes": self.public_key}, "keyDetails": "PKIX_ECDSA_P256_SHA_256"});
        json!({"content": self.signature, "verifier": verifier})
    }

    /// The body of the request that creates the entry.
    pub fn request(&self) -> Vec<u8> {
        let digest = self.digest_bytes();
        let signature = self.signature_json();
        canonical::to_vec(&json!({"hashedRekordRequestV002": {"digest": digest, "signature": signature}}))
    }

    /// The leaf that the log makes of it.
    fn body(&self) -> Vec<u8> {
        let digest = self.digest_bytes();
        let signature = self.signature_json();
        let spec = json!({"data": {"algorithm": "SHA2_256", "digest": digest}, "signature": signature});
        canonical::to_vec(&json!({"apiVersion": VERSION, "kind": KIND, "spec": {"hashedRekordV002": spec}}))
    }
}

/// Sigstore's `TransparencyLogEntry`, in the JSON form of Protobuf: numbers are text, and what is zero may be left out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LogEntry {
    log_index: Number,
    log_id: LogId,
    kind_version: KindVersion,
    inclusion_proof: InclusionProof,
    canonicalized_body: Payload,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct Number(u64);

impl TryFrom<String> for Number {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

impl From<Number> for String {
    fn from(number: Number) -> Self {
        number.0.to_string()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct LogId {
    key_id: Payload,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct KindVersion {
    kind: String,
    version: String,
}

/// Only `hashes` and the checkpoint count. The rest repeats what is signed elsewhere.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct InclusionProof {
    log_index: Number,
    root_hash: Payload,
    tree_size: Number,
    hashes: Vec<Payload>,
    checkpoint: Note,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Note {
    envelope: String,
}

impl LogEntry {
    /// The entry as the log would have answered it.
    pub fn new(record: &HashedRekord, inclusion: Inclusion, log_keys: &[PublicKey]) -> Result<Self, &'static str> {
        let Inclusion { index, hashes, checkpoint: note } = inclusion;
        let key_id = Checkpoint::signer(&note, log_keys).ok_or(UNSIGNED_CHECKPOINT)?;
        let Checkpoint { size, root } = Checkpoint::unverified(&note).ok_or(UNSIGNED_CHECKPOINT)?;
        Ok(Self {
            log_index: Number(index),
            log_id: LogId { key_id: key_id.0.to_vec().into() },
            kind_version: KindVersion { kind: KIND.into(), version: VERSION.into() },
            inclusion_proof: InclusionProof {
                log_index: Number(index),
                root_hash: root.0.to_vec().into(),
                tree_size: Number(size),
                hashes: hashes.iter().map(|hash| hash.0.to_vec().into()).collect(),
                checkpoint: Note { envelope: note },
            },
            canonicalized_body: record.body().into(),
        })
    }

    pub fn index(&self) -> u64 {
        self.log_index.0
    }

    /// That the entry is of this record, and that a checkpoint signed by one of `log_keys` covers it.
    pub fn verify(&self, record: &HashedRekord, log_keys: &[PublicKey]) -> Result<(), &'static str> {
        if self.canonicalized_body.0 != record.body() {
            return Err("the entry is of another signature");
        }
        self.verify_inclusion(log_keys)
    }

    fn verify_inclusion(&self, log_keys: &[PublicKey]) -> Result<(), &'static str> {
        let InclusionProof { hashes, checkpoint, .. } = &self.inclusion_proof;
        let checkpoint = Checkpoint::verify(&checkpoint.envelope, log_keys).ok_or(UNSIGNED_CHECKPOINT)?;
        let proof: Option<Vec<_>> = hashes.iter().map(|hash| hash.0[..].try_into().ok().map(Hash)).collect();
        let leaf = record_hash(&self.canonicalized_body.0);
        let is_included = proof.is_some_and(|proof| checkpoint.includes(self.index(), leaf, &proof));
        if is_included { Ok(()) } else { Err("the entry's proof does not lead to the log's checkpoint") }
    }
}

#[cfg(all(test, feature = "shared-data"))]
mod tests {
    use super::*;

    /// The cases about certificates and envelopes are left out: we sign with plain keys.
    #[test]
    fn sigstores_conformance_entries_are_accepted_and_refused_as_named() {
        let shared = std::path::PathBuf::from(std::env::var("PROOFLINE_SHARED").unwrap());
        let mut tried = 0;
        for case in shared.join("data/vectors/sigstore/bundle-verify").read_dir().unwrap().map(Result::unwrap) {
            let name = case.file_name().into_string().unwrap();
            if !name.starts_with("rekor2-") || (name.contains("dsse") && name.ends_with("_fail")) {
                continue;
            }
            let [bundle, trusted] = ["bundle.sigstore.json", "trusted_root.json"]
                .map(|file| serde_json::from_slice::<Value>(&std::fs::read(case.path().join(file)).unwrap()).unwrap());
            let pem = |log: &Value| {
                let der =
                    log["publicKey"]["rawBytes"].as_str().unwrap().as_bytes().chunks(64).map(String::from_utf8_lossy);
                format!(
                    "-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n",
                    der.collect::<Vec<_>>().join("\n")
                )
            };
            let keys = PublicKey::all_in_pem(&trusted["tlogs"].as_array().unwrap().iter().map(pem).collect::<String>());
            let entry = serde_json::from_value::<LogEntry>(bundle["verificationMaterial"]["tlogEntries"][0].clone());
            assert_eq!(
                entry.is_ok_and(|entry| entry.verify_inclusion(&keys).is_ok()),
                !name.ends_with("_fail"),
                "{name}"
            );
            tried += 1;
        }
        assert_eq!(tried, 13);
    }
}
