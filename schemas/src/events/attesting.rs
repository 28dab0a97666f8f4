//! What auditors are given: signatures for exports, entries in Rekor, and snapshots of the log.

use crate::{BlobHash, Digest, Document, Payload, Timestamp};
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};

/// Asks the ledger processor for signatures, on behalf of a command that has no private key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct SigningRequested {
    /// A list of `DsseEnvelope`.
    pub envelopes: Document,
}

/// One signature for Rekor. The payload stays with us.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct SubmissionRequested {
    /// `submit:TENANT:SUBJECT:CONTENT:HOUR`.
    pub key: String,
    /// Of the envelope's pre-authentication encoding.
    pub digest: Digest,
    pub signature: Payload,
    /// In DER.
    pub public_key: Payload,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct LedgerSnapshotTaken {
    pub name: String,
    /// The offsets, and the state at them. It cites no other blob that must be kept.
    pub state: BlobHash,
    /// How many revisions come before it.
    pub revisions: i64,
    pub at: Timestamp,
}
