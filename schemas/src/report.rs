//! The scan report. Scripts depend on these names.

use crate::advisory::{FeedSource, Severity};
use crate::assessment::{Tier, Uncertainty};
use crate::entropy::EntropySummary;
use crate::inventory::{Component, Coverage, Distribution};
use crate::reach::{Closure, ReachReason, Reachability};
use crate::{Digest, ScanId, Score, Timestamp};
use apache_avro::AvroSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const REPORT_SCHEMA: &str = "proofline/report@1";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub schema: String,
    pub scan_id: ScanId,
    pub revision: i32,
    /// The name that the image was asked for by. No proof covers it.
    pub image: String,
    pub image_digest: Digest,
    pub platform: String,
    pub created_at: Timestamp,
    pub proof_root: Digest,
    pub score: Score,
    pub verdict: Verdict,
    pub reasons: Vec<Reason>,
    pub distribution: Option<Distribution>,
    pub components: Vec<Component>,
    /// Open findings first, each group by falling score.
    pub findings: Vec<Finding>,
    /// The shortest path of each reachable finding, by the finding's key.
    #[serde(default, skip_serializing_if = "std::collections::BTreeMap::is_empty")]
    pub paths: std::collections::BTreeMap<String, crate::callgraph::Witness>,
    pub closure: Closure,
    pub entropy: EntropySummary,
    pub uncertainty: Uncertainty,
    pub unknowns: Vec<Unknown>,
    pub coverage: Vec<Coverage>,
    pub feeds: Vec<FeedSource>,
    /// What a trusted key has signed about the image.
    pub attestation: Option<String>,
    pub containment: crate::assessment::Containment,
    /// The statements given with this scan that are about none of its findings.
    pub unmatched_vex: Vec<String>,
}

text_enum! {
    /// Ordered from the best to the worst.
    pub enum Verdict {
        Pass = "pass",
        Warn = "warn",
        Block = "block",
    }
}

/// One ground for a verdict. A note has the level `pass`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Reason {
    pub level: Verdict,
    pub rule: String,
    pub message: String,
    pub remedy: String,
}

text_enum! {
    pub enum FindingStatus {
        Open = "open",
        Suppressed = "suppressed",
    }
}

/// One (component, vulnerability) pair.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Finding {
    /// The CVE where there is one.
    pub id: String,
    /// Names the pair within its scan.
    pub key: String,
    pub aliases: Vec<String>,
    pub summary: String,
    /// The id of the component.
    pub component: String,
    pub package: String,
    pub version: String,
    pub purl: Option<String>,
    pub fixed_version: Option<String>,
    pub score: Score,
    pub severity: Severity,
    /// The figure that was scored, from 0 to 10, after the distribution's rating.
    pub cvss: Score,
    pub epss: Option<Score>,
    pub kev: bool,
    pub reachability: Reachability,
    pub reachability_reason: ReachReason,
    pub reachability_detail: String,
    pub tier: Tier,
    pub vex: crate::vex::Conclusion,
    pub status: FindingStatus,
    /// Why it is suppressed.
    pub reason: Option<String>,
    /// The root of its breakdown.
    pub proof_ref: Digest,
}

impl Finding {
    pub fn is_open(&self) -> bool {
        self.status == FindingStatus::Open
    }

    /// The order of reports.
    pub fn rank(&self) -> impl Ord + '_ {
        (self.status, std::cmp::Reverse(self.score), &self.id, &self.component)
    }
}

text_enum! {
    pub enum UnknownKind {
        MissingVex = "missing_vex",
        UnclearVersion = "unclear_version",
        AmbiguousCall = "ambiguous_indirect_call",
        PackedBinary = "packed_binary",
        UnownedBinary = "unowned_binary",
    }
}

/// A missing fact, ranked by what it could hide.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Unknown {
    pub id: String,
    pub kind: UnknownKind,
    /// A package's name or a file's path.
    pub subject: String,
    pub artifact_purl: Option<String>,
    /// What is missing, how far it could reach, and how likely an exploit is.
    pub reasons: Vec<String>,
    pub remedy: String,
    pub blast_radius: BlastRadius,
    pub evidence_scarcity: Score,
    pub exploit_pressure: ExploitPressure,
    pub containment: ContainmentSignals,
    pub score: Score,
    pub proof_ref: Digest,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BlastRadius {
    pub dependents: i32,
    pub net_facing: bool,
    pub privilege: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ExploitPressure {
    pub epss: Option<Score>,
    pub kev: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ContainmentSignals {
    pub seccomp: String,
    pub fs: String,
}

/// How many findings a revision has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, AvroSchema, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FindingCounts {
    pub open: i32,
    pub suppressed: i32,
    /// Among the open ones.
    pub reachable: i32,
    pub not_proven_reachable: i32,
    pub fixable: i32,
    pub kev: i32,
}
