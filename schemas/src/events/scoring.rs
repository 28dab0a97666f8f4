//! From assessed facts to a signed score in the ledger.

use super::Asked;
use crate::entropy::EntropySummary;
use crate::proof::{DsseEnvelope, ProofNode};
use crate::report::{Finding, FindingCounts, Reason, Unknown, Verdict};
use crate::{Digest, Document, Score, Timestamp};
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct Assessed {
    /// An `Assessment`.
    pub assessment: Document,
    /// Rises with each assessment of a scan, so that a late duplicate is ignored.
    pub sequence: i64,
    /// Absent for a rescore.
    pub asked: Option<Asked>,
    pub at: Timestamp,
}

/// Some of the findings that a revision changed. Its `ImageScored` follows in the same commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct FindingsScored {
    pub revision: i32,
    pub changed: Vec<ScoredFinding>,
    /// The keys of the findings that are gone.
    pub removed: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScoredFinding {
    pub finding: Finding,
    pub ledger: Vec<ProofNode>,
}

/// A new revision of a scan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImageScored {
    pub revision: i32,
    pub image_digest: Digest,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    pub findings: FindingCounts,
    /// An `ImageResult`.
    pub result: Document,
    pub manifest: DsseEnvelope,
    pub root: DsseEnvelope,
    /// The signer's public key, in PEM.
    pub public_key: String,
    pub in_fleet: bool,
    pub created_at: Timestamp,
    pub asked: Option<Asked>,
    pub at: Timestamp,
}

/// The part of a revision's result that is about the whole image.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ImageResult {
    pub schema: String,
    pub ledger: Vec<ProofNode>,
    pub reasons: Vec<Reason>,
    pub entropy: EntropySummary,
    pub unknowns: Vec<ScoredUnknown>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScoredUnknown {
    pub unknown: Unknown,
    pub ledger: Vec<ProofNode>,
}

/// A request whose answer is a revision that exists already.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScoreConfirmed {
    pub revision: i32,
    pub proof_root: Digest,
    pub asked: Asked,
}

/// One leaf for the Merkle log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct RootCommitted {
    pub revision: i32,
    pub proof_root: Digest,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckpointSigned {
    pub size: i64,
    /// A C2SP signed note.
    pub note: String,
}
