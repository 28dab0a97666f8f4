//! A corpus whose answers the caller knows, and how Proofline did on it.

use proofline_schemas::reach::Reachability;
use proofline_schemas::{ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const MAX_CASES: usize = 500;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Corpus {
    #[schemars(length(min = 1, max = MAX_CASES))]
    pub cases: Vec<Case>,
    /// The `rates` of an earlier run.
    pub baseline: Option<Rates>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Case {
    pub scan: String,
    /// A function's name.
    pub sink: String,
    /// Whether it truly runs.
    pub reachable: bool,
}

/// One that has nothing to be a share of is absent.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Rates {
    /// Of the cases called reachable, the share that are.
    pub precision: Option<Score>,
    /// Of the cases that are reachable, the share called so.
    pub recall: Option<Score>,
    /// Of the corpus's scans, the share that replay.
    pub replay: Option<Score>,
}

pub struct NamedRate {
    pub name: &'static str,
    pub rate: Option<Score>,
}

impl Rates {
    pub fn named(&self) -> [NamedRate; 3] {
        [
            NamedRate { name: "precision", rate: self.precision },
            NamedRate { name: "recall", rate: self.recall },
            NamedRate { name: "replay", rate: self.replay },
        ]
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Judged {
    pub scan_id: ScanId,
    pub sink: String,
    pub reachable: bool,
    pub class: Reachability,
    pub milliseconds: u64,
}

/// With `Accept: text/html`, a page.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Measures {
    pub rates: Rates,
    /// Cases that are reachable and were ruled out. There should be none.
    pub wrongly_ruled_out: usize,
    /// The median time from opening a stored scan to a proven path.
    pub milliseconds_to_path: Option<u64>,
    /// The rates that fell below the baseline.
    pub regressions: Vec<&'static str>,
    pub cases: Vec<Judged>,
}
