//! Questions about every image at once, and their answers.

use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::report::{Finding, Unknown, UnknownKind, Verdict};
use proofline_schemas::{Digest, ScanId, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct ScanFilter {
    /// A part of the image's name.
    pub q: Option<String>,
    pub verdict: Option<Verdict>,
    /// Include the scans that had options of their own.
    pub all: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct RankedScan {
    #[serde(flatten)]
    pub summary: ScanSummary,
    /// The scores of its last revisions, the oldest first.
    pub trend: Vec<Score>,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    pub images: usize,
    pub verdicts: BTreeMap<Verdict, usize>,
    pub open_findings: i64,
    /// This and the next two are among the open ones.
    pub reachable: i64,
    pub fixable: i64,
    pub kev: i64,
    /// The days (UTC) on which there was any image. Empty until the server has read every scan.
    pub trend: Vec<Day>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Day {
    pub day: Timestamp,
    pub images: usize,
    /// At the day's end.
    pub mean_score: Score,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChangedScan {
    #[serde(flatten)]
    pub summary: ScanSummary,
    /// The revision to compare with: the last one before that time, or else the scan's first.
    pub revision_before: usize,
    pub score_before: Score,
    /// It was first scanned since then.
    pub is_new: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Search {
    /// A vulnerability's id or alias, or a package's name.
    pub name: String,
    /// Only where a path to the vulnerable function is proven.
    pub reachable: Option<bool>,
}

impl Search {
    pub fn wants_only_reachable(&self) -> bool {
        self.reachable == Some(true)
    }
}

pub struct SearchResult {
    /// The worst is first.
    pub occurrences: Vec<Occurrence>,
    /// How many images were searched.
    pub images: usize,
}

/// A package in an image.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Holder")]
pub struct Occurrence {
    pub scan_id: ScanId,
    pub image: String,
    pub package: String,
    pub version: String,
    /// Those that were asked about, or all of the package's. The worst is first.
    pub findings: Vec<Finding>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct UpgradeQuery {
    /// Fill in `scans`, which is long in a large fleet.
    pub scans: Option<bool>,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Upgrade {
    pub package: String,
    /// The package's purl with no version, and its distribution: releases have different fixes.
    pub line: String,
    /// The lowest version that fixes them all.
    pub to: String,
    pub risk_removed: Score,
    pub findings: usize,
    pub images: usize,
    pub scans: Vec<ScanId>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct UnknownFilter {
    /// One scan. The fleet by default.
    pub scan: Option<String>,
    pub kind: Option<UnknownKind>,
    // There is one order, and any other is refused.
    pub sort: Option<Order>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    Score,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UnknownEntry {
    #[serde(flatten)]
    pub unknown: Unknown,
    pub scan_id: ScanId,
    pub image: String,
    pub artifact_digest: Digest,
}
