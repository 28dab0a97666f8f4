//! What analysis knows about one image. Nothing here depends on a feed or a policy.

use crate::entropy::{LayerOpacity, OpaqueFile};
use crate::inventory::{Component, Coverage, DeclaredInventory, Distribution};
use crate::reach::{Closure, Launch, LoadState};
use crate::{BlobHash, Digest};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// An image pinned to its config and layers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ImagePlan {
    pub schema: String,
    pub platform: String,
    pub launch: Launch,
    /// Lowest first. A layer may occur twice.
    pub layers: Vec<Digest>,
    /// Layers that cannot be analysed, and why.
    pub skipped: Vec<Coverage>,
    /// The SBOM that is scanned, or those attached to the image.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub declared: Vec<DeclaredInventory>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AssembledImage {
    pub schema: String,
    pub platform: String,
    pub launch: Launch,
    pub distribution: Option<Distribution>,
    pub layers: Vec<AnalyzedLayer>,
    /// Sorted by id.
    pub components: Vec<Component>,
    /// By component id, for the components that own a file of the closure.
    pub usage: BTreeMap<String, Usage>,
    pub closure: Closure,
    /// The closure's files in the blob store, by path, so that later evidence needs no image.
    pub kept_files: BTreeMap<String, BlobHash>,
    pub opaque_files: Vec<OpaqueFile>,
    /// Layers and files that were not read.
    pub gaps: Vec<Coverage>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AnalyzedLayer {
    /// The blobs of its `LayerContents` and `LayerEntropy`.
    pub contents: BlobHash,
    pub entropy: BlobHash,
    pub opacity: LayerOpacity,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    /// The most certain state among `files`.
    pub state: LoadState,
    pub files: Vec<String>,
    /// A language runtime in the closure for which the component holds scripts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interpreter: Option<String>,
}
