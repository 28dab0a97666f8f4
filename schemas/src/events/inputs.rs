//! What changes a score without a rescan.

use crate::Timestamp;
use crate::advisory::FeedSource;
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct FeedImported {
    pub sources: Vec<FeedSource>,
    pub at: Timestamp,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct SnapshotPublished {
    /// Rises with each snapshot, so that a late duplicate is ignored.
    pub sequence: i64,
    /// Sorted by name.
    pub sources: Vec<FeedSource>,
    pub at: Timestamp,
}

/// The uncertainty processor's note to itself, so that a large rescore is many small commits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct RescoreRequested {
    pub at: Timestamp,
}

/// Evidence for the tenant in the event's context.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvidenceAdded {
    pub pieces: Vec<crate::evidence::EvidenceRef>,
    pub at: Timestamp,
}

/// The policy of every tenant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct PolicyPublished {
    /// The blob of a `PolicySet`.
    pub policies: crate::BlobHash,
    /// The highest is in force, in whatever order they arrive.
    pub sequence: i64,
    pub at: Timestamp,
}

impl PolicyPublished {
    pub fn outranks(&self, other: &Self) -> bool {
        (self.sequence, self.policies) > (other.sequence, other.policies)
    }
}
