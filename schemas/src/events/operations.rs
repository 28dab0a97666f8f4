//! Failures, and the deployment itself.

use super::Position;
use crate::Timestamp;
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};

/// A request will not be scored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct RequestFailed {
    pub stage: String,
    pub message: String,
    /// A dead letter holds the event, and retrying it may still finish the request.
    pub retriable: bool,
}

/// An event that a processor set aside. The log still holds it at `position`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetter {
    pub processor: String,
    pub position: Position,
    pub error: String,
    pub attempts: i32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetterRetried {
    pub id: String,
}

/// The scan in the context leaves the fleet, unless it has been asked for since. A later request brings it back.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScanRetired {
    /// The time of its last request.
    pub idle_since: Timestamp,
}

/// The first record of a Kafka deployment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct TopologyApplied {
    /// Tells local state of these topics from that of earlier ones with the same names.
    pub deployment: String,
    pub partitions: i32,
}
