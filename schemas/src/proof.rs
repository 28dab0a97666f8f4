//! Proof nodes, the manifest, and the envelopes that sign them.

use crate::advisory::FeedSource;
use crate::{Digest, Payload, ScanId, Score, Seed, Timestamp};
use apache_avro::AvroSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

text_enum! {
    pub enum NodeKind {
        Input = "Input",
        Transform = "Transform",
        Delta = "Delta",
        Score = "Score",
    }
}

/// One node of a breakdown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProofNode {
    pub id: String,
    pub kind: NodeKind,
    pub rule_id: String,
    pub parent_ids: Vec<String>,
    pub evidence_refs: Vec<String>,
    pub delta: Score,
    pub total: Score,
    pub actor: String,
    pub ts_utc: Timestamp,
    pub seed: Seed,
    /// SHA-256 of the canonical JSON of the other fields.
    pub node_hash: Digest,
}

/// The time and seed that every node of a scan carries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
pub struct Stamp {
    pub time: Timestamp,
    pub seed: Seed,
}

/// Everything that a revision's result depends on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub schema: String,
    pub scan_id: ScanId,
    pub tenant: String,
    pub created_at_utc: Timestamp,
    pub artifact_digest: Digest,
    /// The version of each analyzer, of the matcher and of the scoring rules.
    pub versions: BTreeMap<String, u32>,
    pub feed_snapshot_hash: Digest,
    pub feeds: Vec<FeedSource>,
    pub policy_hash: Digest,
    /// The hash of each piece of evidence that applied.
    pub evidence: Vec<Digest>,
    pub deterministic: bool,
    pub seed: Seed,
    pub knobs: BTreeMap<String, String>,
}

/// What `proofRoot` is the hash of. The image's breakdown cites the root of every other breakdown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ProofRoot {
    pub schema: String,
    pub manifest: Digest,
    pub score_root: Digest,
    pub score: Score,
    pub verdict: crate::report::Verdict,
}

/// A DSSE envelope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DsseEnvelope {
    pub payload_type: String,
    pub payload: Payload,
    pub signatures: Vec<DsseSignature>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
pub struct DsseSignature {
    #[serde(default)]
    pub keyid: String,
    pub sig: Payload,
}
