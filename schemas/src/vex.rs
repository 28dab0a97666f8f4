//! VEX statements from others, and Proofline's own conclusions. The words are OpenVEX's.

use crate::{BlobHash, Timestamp};
use apache_avro::AvroSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

text_enum! {
    /// Ordered from the least to the most cautious.
    pub enum VexStatus {
        NotAffected = "not_affected",
        Fixed = "fixed",
        UnderInvestigation = "under_investigation",
        Affected = "affected",
    }
}

text_enum! {
    pub enum Justification {
        ComponentNotPresent = "component_not_present",
        CodeNotPresent = "vulnerable_code_not_present",
        NotInExecutePath = "vulnerable_code_not_in_execute_path",
        NotControllable = "vulnerable_code_cannot_be_controlled_by_adversary",
        Mitigated = "inline_mitigations_already_exist",
    }
}

text_enum! {
    /// Ordered from the least to the most trusted.
    pub enum VexTrust {
        /// From `feeds import`.
        Feed = "feed",
        /// From `evidence add vex`.
        Tenant = "tenant",
        /// From `scan --vex`.
        Scan = "scan",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VexDocument {
    pub trust: VexTrust,
    /// The document as it was given.
    pub original: BlobHash,
    pub statements: Vec<Statement>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Statement {
    /// Its name, then its aliases.
    pub vulnerabilities: Vec<String>,
    pub targets: Vec<Target>,
    pub status: VexStatus,
    pub justification: Option<Justification>,
    pub detail: String,
    pub author: String,
    pub time: Timestamp,
}

/// A component, and the product that it must be part of. Each is a purl where the document has one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub component: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub within: Option<String>,
}

/// A statement that is about a finding. The fields are in the order that decides a conflict: the greatest wins.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    pub trust: VexTrust,
    pub time: Timestamp,
    pub status: VexStatus,
    pub original: BlobHash,
    /// Its place among the document's statements.
    pub index: u32,
    pub justification: Option<Justification>,
    pub detail: String,
    pub author: String,
}

text_enum! {
    /// What a gate does to a conclusion.
    pub enum GateAction {
        Allow = "allow",
        Note = "note",
        Warn = "warn",
        /// The conclusion becomes `under_investigation` until a person has reviewed it.
        Block = "block",
    }
}

/// What Proofline would state about a finding.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Conclusion {
    pub status: VexStatus,
    pub justification: Option<Justification>,
    pub because: String,
    /// The more severe of the finding's tier and the band of its risk score.
    pub tier: crate::assessment::Tier,
    pub gate: GateAction,
    /// A statement says `not_affected`, and a proven path contradicts it.
    pub contested: bool,
}
