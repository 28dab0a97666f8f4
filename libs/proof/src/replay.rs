//! What a replay of one revision found.

use crate::breakdown::Mismatch;
use proofline_schemas::{Digest, ScanId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Outcome")]
pub struct ReplayOutcome {
    pub scan_id: ScanId,
    pub revision: i32,
    pub matches: bool,
    /// As recorded.
    pub proof_root: Digest,
    pub score: Score,
    /// False for a score that was recorded while the key could not be read.
    pub signed: bool,
    pub nodes_compared: usize,
    /// Advisories were matched again too. That needs the matcher that the manifest names; scoring rules are always kept.
    pub rematched: bool,
    /// The image was analysed again too.
    pub reanalysed: bool,
    pub mismatches: Vec<Mismatch>,
}

impl ReplayOutcome {
    /// Takes in the result of analysing the image again.
    pub fn add_analysis(&mut self, difference: Option<Mismatch>) {
        self.mismatches.extend(difference);
        self.reanalysed = true;
        self.matches = self.mismatches.is_empty();
    }
}
