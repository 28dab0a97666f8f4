//! A scan's report, the ways to narrow and encode it, and the answers that add detail to it.

use proofline_schemas::change::FindingChange;
use proofline_schemas::entropy::{EntropyReport, EntropySummary};
use proofline_schemas::inventory::Component;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Verdict};
use proofline_schemas::{Digest, ScanId, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ReportFormat {
    Json,
    /// The console's page of the scan, as one file
    Html,
    Openvex,
    /// CycloneDX 1.6 in JSON
    #[serde(rename = "cdx-json")]
    Cyclonedx,
    /// CycloneDX 1.6 in Protobuf
    #[serde(rename = "cdx-pb")]
    CyclonedxPb,
    /// SPDX 2.3 in JSON
    #[serde(rename = "spdx-json")]
    Spdx,
    /// SPDX 3.0.1 in JSON-LD
    Spdx3,
    /// SARIF 2.1.0, for code scanning
    Sarif,
    /// Purls and roaring bitmaps of their layers
    BomIndex,
}

impl ReportFormat {
    /// In the order in which a scan's downloads are offered.
    pub const ALL: [Self; 9] = [
        Self::Json,
        Self::Html,
        Self::Cyclonedx,
        Self::CyclonedxPb,
        Self::Spdx,
        Self::Spdx3,
        Self::Sarif,
        Self::Openvex,
        Self::BomIndex,
    ];
}

/// As the API spells it.
impl std::fmt::Display for ReportFormat {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum View {
    /// Everything in the image
    #[default]
    Inventory,
    /// What the entrypoint loads or may load
    Usage,
}

/// Which findings a user wants left out of the report and the gate. They stay in the score and its proof.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ignore {
    pub unfixed: bool,
    pub unreachable: bool,
}

impl Ignore {
    pub fn keeps(self, finding: &Finding) -> bool {
        let is_unfixed = finding.fixed_version.is_none();
        let is_unreachable = finding.reachability == Reachability::NotProvenReachable;
        let is_ignored = (self.unfixed && is_unfixed) || (self.unreachable && is_unreachable);
        !is_ignored
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReportQuery {
    pub revision: Option<i32>,
    pub view: Option<View>,
    /// Leave out the findings that have no fixed version.
    pub ignore_unfixed: Option<bool>,
    /// Leave out the findings that are not-proven-reachable.
    pub ignore_unreachable: Option<bool>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RevisionQuery {
    /// An earlier revision. The latest by default.
    #[schemars(range(min = 1))]
    pub revision: Option<i32>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HistoryEntry {
    pub revision: i32,
    pub at: Timestamp,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    /// The feeds, policy and evidence that differ from the revision before.
    pub causes: Vec<String>,
    /// The largest change of score first.
    pub changes: Vec<FindingChange>,
}

/// With `Accept: application/x-ndjson`: the summary on the first line, and then a line for each file.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Entropy")]
pub struct ImageEntropy {
    pub summary: EntropySummary,
    /// `entropy.report.json` of each layer, the lowest first.
    pub reports: Vec<EntropyReport>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RubyPackages {
    pub scan_id: ScanId,
    pub image_digest: Digest,
    pub generated_at: Timestamp,
    pub packages: Vec<Component>,
}
