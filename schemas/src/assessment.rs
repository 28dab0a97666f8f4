//! The facts that a score follows from. The scoring rules are a pure function of an [`Assessment`].

use crate::advisory::{FeedSource, Vulnerability};
use crate::callgraph::Witness;
use crate::entropy::{LayerOpacity, OpaqueFile};
use crate::events::Subject;
use crate::evidence::{EvidenceRef, Waiver};
use crate::inventory::Coverage;
use crate::policy::Policy;
use crate::proof::ProofNode;
use crate::reach::ReachReason;
use crate::report::UnknownKind;
use crate::vex::Claim;
use crate::{BlobHash, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Assessment {
    pub schema: String,
    pub analysis: Analysis,
    pub basis: Basis,
    pub facts: ImageFacts,
}

/// The recorded result of analysing an image, where replay starts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, apache_avro::AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct Analysis {
    pub subject: Subject,
    /// The blob of the `AssembledImage`.
    pub graph: BlobHash,
    /// The proof node of each stage: resolve, extract and entropy for each layer, graph.
    pub stages: Vec<ProofNode>,
}

/// What was in force when the image was assessed. Topics interleave differently on each run, so replay follows this.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Basis {
    /// The version of the code that turned feeds and graph into facts.
    pub assessor: u32,
    pub matcher: u32,
    /// Sorted by name.
    pub feeds: Vec<FeedSource>,
    pub policy: Policy,
    /// The evidence that had a bearing on the facts. Sorted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub evidence: Vec<EvidenceRef>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ImageFacts {
    /// Sorted by id.
    pub findings: Vec<FindingFacts>,
    pub uncertainty: Uncertainty,
    pub coverage: Vec<Coverage>,
    pub layers: Vec<LayerOpacity>,
    pub opaque_files: Vec<OpaqueFile>,
    #[serde(default)]
    pub containment: Containment,
    /// What a trusted key has signed about the image.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attestation: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<MissingFact>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unmatched_vex: Vec<String>,
}

/// An unknown, before it is ranked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MissingFact {
    pub kind: UnknownKind,
    pub subject: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purl: Option<String>,
    pub cause: String,
    pub remedy: String,
    pub dependents: u32,
    pub scarcity: Score,
    /// Of the findings that it leaves undecided.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epss: Option<Score>,
    pub kev: bool,
}

/// All that one finding's breakdown depends on, beside the policy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FindingFacts {
    /// Derived from the component and the vulnerability.
    pub key: String,
    pub component: String,
    pub package: String,
    pub version: String,
    pub purl: Option<String>,
    pub vulnerability: Vulnerability,
    pub reach: Reach,
    pub containment: Containment,
    pub uncertainty: Uncertainty,
    /// Built from the kernel's source, but holds no kernel that runs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub kernel_headers: bool,
    /// The statement that wins is last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub claims: Vec<Claim>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiver: Option<Waiver>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reach {
    pub reason: ReachReason,
    /// The reason in words, with the file or function that it rests on.
    pub detail: String,
    /// The closure has an open door, so code that is not loaded may still be started at run time.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unless_started: bool,
    /// The shortest path, for a reachable finding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub witness: Option<Witness>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Containment {
    pub seccomp: bool,
    pub read_only: bool,
    pub root: bool,
    pub net_facing: bool,
}

text_enum! {
    pub enum StateCode {
        U1 = "U1",
        U2 = "U2",
        U3 = "U3",
        U4 = "U4",
    }
}

impl StateCode {
    pub fn name(self) -> &'static str {
        match self {
            Self::U1 => "MissingSymbolResolution",
            Self::U2 => "MissingPurl",
            Self::U3 => "UntrustedAdvisory",
            Self::U4 => "Unknown",
        }
    }
}

text_enum! {
    /// Ordered from the mildest to the most severe.
    pub enum Tier {
        T4 = "T4",
        T3 = "T3",
        T2 = "T2",
        T1 = "T1",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Uncertainty {
    pub states: Vec<UncertaintyState>,
    pub aggregate_tier: Tier,
    pub risk_score: Score,
    /// Set for an image, not for a finding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub computed_at: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UncertaintyState {
    pub code: StateCode,
    pub name: String,
    pub entropy: Score,
    pub tier: Tier,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub evidence: Vec<StateEvidence>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StateEvidence {
    #[serde(rename = "type")]
    pub kind: String,
    pub source_id: String,
    pub detail: String,
}
