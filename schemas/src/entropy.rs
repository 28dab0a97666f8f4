//! Opaque bytes: by file, by layer and by image.

use crate::{Digest, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const REPORT_SCHEMA: &str = "stellaops.entropy/report@1";
pub const LAYER_SUMMARY_SCHEMA: &str = "stellaops.entropy/layer-summary@1";

/// The entropy stage's record of one layer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LayerEntropy {
    pub schema: String,
    /// The size of all regular files, measured or not.
    pub total_bytes: u64,
    /// The target files that have an opaque window.
    pub files: Vec<FileEntropy>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FileEntropy {
    pub path: String,
    pub sha256: Digest,
    pub size: u64,
    pub executable: bool,
    /// The size of the union of the opaque windows.
    pub raw_opaque_bytes: u64,
    /// That, less what was explained.
    pub opaque_bytes: u64,
    pub opaque_ratio: Score,
    pub flags: Vec<String>,
    pub windows: Vec<Window>,
    /// Where its longest unexplained range starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opaque_offset: Option<u64>,
    pub sections: Vec<SectionEntropy>,
    pub explained: Vec<Explanation>,
    /// The highest entropy in each of up to 64 equal stretches, in tenths of a bit.
    pub profile: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SectionEntropy {
    pub name: String,
    pub offset: u64,
    pub size: u64,
    pub raw_opaque_bytes: u64,
    pub opaque_bytes: u64,
}

/// A range that decoded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub offset: u64,
    pub length: u64,
    /// How much of it was in opaque windows.
    pub bytes: u64,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Window {
    pub offset: u64,
    pub length: u32,
    /// Bits per byte.
    pub entropy: Score,
}

/// `entropy.report.json`: the files of one layer, or one file on its own.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EntropyReport {
    pub schema: String,
    pub generated_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image_digest: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layer_digest: Option<Digest>,
    pub files: Vec<FileEntropy>,
}

/// `layer_summary.json`, and the `entropy` member of a scan report.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EntropySummary {
    pub schema: String,
    pub generated_at: Timestamp,
    pub image_digest: Digest,
    pub layers: Vec<LayerOpacity>,
    pub image_opaque_ratio: Score,
    pub entropy_penalty: Score,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerOpacity {
    pub digest: Digest,
    pub opaque_bytes: u64,
    pub total_bytes: u64,
    pub opaque_ratio: Score,
    pub indicators: Vec<String>,
}

/// A file that a verdict may name: one of the most opaque in its image.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OpaqueFile {
    pub path: String,
    pub sha256: Digest,
    pub layer: Digest,
    pub executable: bool,
    pub opaque_bytes: u64,
    pub opaque_ratio: Score,
    /// Where its longest unexplained range starts.
    pub offset: u64,
    pub flags: Vec<String>,
    /// The system's package database lists its digest.
    pub matches_package: bool,
    /// Set in an assessment, never in a graph.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiver: Option<crate::evidence::Waiver>,
}

impl OpaqueFile {
    pub fn is_packed(&self) -> bool {
        self.flags.iter().any(|flag| flag == "packed")
    }
}
