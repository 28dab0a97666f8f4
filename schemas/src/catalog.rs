//! The catalog processor's state, which commands and the API read.

use crate::events::{DeadLetter, ImageScored, Position, RequestFailed};
use crate::report::{Finding, FindingCounts, Verdict};
use crate::{Digest, RequestId, ScanId, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How far a request has come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RequestStatus {
    pub tenant: String,
    pub scan_id: Option<ScanId>,
    pub layers: BTreeMap<Digest, LayerProgress>,
    pub graph_built: bool,
    /// The revision that answers it. It outranks `failure`, which a retried dead letter leaves behind.
    pub revision: Option<i32>,
    pub failure: Option<RequestFailed>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LayerProgress {
    pub size: u64,
    pub done: bool,
    /// An earlier scan had analysed it.
    pub reused: bool,
}

/// A scan at its latest revision: one line of the fleet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScanSummary {
    pub scan_id: ScanId,
    /// The name that it was last asked for by.
    pub image: String,
    pub image_digest: Digest,
    pub revision: i32,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    pub findings: FindingCounts,
    pub created_at: Timestamp,
    pub requested_at: Timestamp,
    pub updated_at: Timestamp,
    /// False for a scan with its own VEX, policy or entrypoint, which stays out of the ranking.
    pub in_fleet: bool,
}

/// Where one revision stands in the log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RevisionEntry {
    pub revision: i32,
    pub score: Score,
    pub proof_root: Digest,
    pub at: Timestamp,
    /// Its [`ImageScored`] event.
    pub scored: Position,
    /// The events with the findings that it changed.
    pub findings: Vec<Position>,
}

impl RevisionEntry {
    pub fn new(event: &ImageScored, scored: Position, findings: Vec<Position>) -> Self {
        Self {
            revision: event.revision,
            score: event.score,
            proof_root: event.proof_root,
            at: event.at,
            scored,
            findings,
        }
    }
}

/// A finding as it is now, and the event that holds its breakdown.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FindingEntry {
    pub finding: Finding,
    pub ledger: Position,
}

/// A dead letter that has not been retried.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetterEntry {
    pub id: String,
    pub tenant: String,
    pub scan_id: Option<ScanId>,
    pub request_id: Option<RequestId>,
    #[serde(flatten)]
    pub letter: DeadLetter,
}
