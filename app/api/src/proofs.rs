//! What stands behind a score: its breakdown, its signatures, and its place in the ledger and in Rekor.

use proofline_audit::rekor::LogEntry;
use proofline_schemas::callgraph::Witness;
use proofline_schemas::proof::{DsseEnvelope, ProofNode};
use proofline_schemas::report::{Finding, Reason, Unknown, Verdict};
use proofline_schemas::{Digest, ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImageProof {
    pub scan_id: ScanId,
    pub image: String,
    pub revision: i32,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    pub reasons: Vec<Reason>,
    pub nodes: Vec<ProofNode>,
    /// Exactly as it was signed.
    #[schemars(with = "proofline_schemas::proof::Manifest")]
    pub manifest: serde_json::Value,
    pub envelopes: Envelopes,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Envelopes {
    pub manifest: DsseEnvelope,
    pub proof_root: DsseEnvelope,
}

/// The breakdown of a finding's score, or of an unknown's.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Proof {
    Finding { finding: Box<Finding>, nodes: Vec<ProofNode>, path: Option<Witness> },
    Unknown { unknown: Box<Unknown>, nodes: Vec<ProofNode> },
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ReplayRequest {
    pub scan_id: String,
    pub revision: Option<i32>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AttestationQuery {
    pub revision: Option<i32>,
    /// As `scan` does: wait until Rekor has been tried, and do not count a checkpoint that is still to come as lacking.
    pub wait: Option<bool>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Attestation")]
pub struct SignatureCheck {
    /// The manifest and the proof root carry valid signatures of the recorded key, and cite each other.
    pub verified: bool,
    pub key_id: Option<String>,
    /// Whether this server signs, or once signed, with that key. Absent where it has none.
    pub is_own_key: Option<bool>,
    /// Its place in the ledger and in Rekor. A saved page has none.
    #[serde(rename = "standing")]
    pub status: Option<AttestationStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Standing")]
pub struct AttestationStatus {
    /// The key that signed the proof root, if one did.
    pub key_id: Option<String>,
    /// Its place in the ledger, once a signed checkpoint covers it.
    pub ledger_index: Option<u64>,
    /// Absent where Rekor is not set up.
    pub rekor: Option<RekorState>,
    /// What is lacking, in words. Empty once the revision is fully attested.
    pub unattested: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "RekorStanding")]
pub struct RekorState {
    pub status: RekorStatus,
    /// The idempotent key of the submission.
    pub key: Option<String>,
    pub log_index: Option<u64>,
    /// Why there is no entry.
    pub reason: Option<String>,
    #[serde(skip)]
    pub entry: Option<LogEntry>,
}

impl RekorState {
    /// What to tell a user while Rekor has no entry.
    pub fn unattested(&self) -> Option<String> {
        self.reason.as_ref().map(|reason| format!("Rekor has no entry: {reason}"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RekorStatus {
    Logged,
    /// It has not been tried yet.
    Queued,
    /// It failed, and is being tried again.
    Deferred,
    /// Rekor would not take its signature.
    Refused,
}

/// A proof bundle, which an auditor checks with a public key.
pub struct ExportedBundle {
    pub zip: Vec<u8>,
    pub proof_root: Digest,
    /// Absent where Rekor is not set up.
    pub rekor: Option<RekorState>,
}

/// What a bundle is called unless the user names it.
pub fn bundle_file_name(scan: ScanId, revision: i32) -> String {
    format!("{}-r{revision}.zip", proofline_text::short_id(scan))
}
