//! From a request to the image's graph.

use crate::assessment::Analysis;
use crate::proof::{ProofNode, Stamp};
use crate::{BlobHash, Digest, Document, ScanId, Seed, Timestamp};
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScanRequested {
    /// The image as the user named it.
    pub reference: String,
    pub source: ImageSource,
    /// `os/architecture[/variant]`.
    pub platform: Option<String>,
    pub options: ScanOptions,
    pub requested_at: Timestamp,
    /// Analyse again, whatever is known already.
    pub force: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImageSource {
    pub kind: SourceKind,
    /// A path, a registry reference, or the hash of an uploaded image's description.
    pub location: String,
    /// The tag within a layout or archive.
    pub tag: Option<String>,
}

text_enum! {
    pub enum SourceKind {
        /// An OCI layout or a saved archive.
        Saved = "saved",
        RootDirectory = "root-directory",
        Uploaded = "uploaded",
        Registry = "registry",
        Sbom = "sbom",
    }
}

/// The parts of a request that change its result, and so its scan id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScanOptions {
    pub deterministic: bool,
    pub clock: Option<Timestamp>,
    pub seed: Seed,
    /// Replaces the image's ENTRYPOINT and CMD.
    pub entrypoint: Option<Vec<String>>,
    /// The blob of a policy for this scan alone.
    pub policy: Option<BlobHash>,
    /// Evidence for this scan alone, such as VEX. Sorted.
    pub evidence: Vec<crate::evidence::EvidenceRef>,
}

impl ScanOptions {
    /// Whether the scan shows the image as the fleet's policy sees it.
    pub fn is_standard(&self) -> bool {
        self.entrypoint.is_none() && self.policy.is_none() && self.evidence.is_empty()
    }
}

/// What a scan is of. All its revisions share this.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct Subject {
    pub scan_id: ScanId,
    pub tenant: String,
    pub image_digest: Digest,
    pub options: ScanOptions,
    /// The explicit clock, or the time of the first request.
    pub created_at: Timestamp,
    #[avro(with = || apache_avro::Schema::map(apache_avro::Schema::Int).build())]
    pub analyzers: BTreeMap<String, i32>,
}

impl Subject {
    pub fn stamp(&self) -> Stamp {
        Stamp { time: self.created_at, seed: self.options.seed }
    }
}

/// How and when a scan was asked for. It reaches the catalog, and no proof.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct Asked {
    pub reference: String,
    pub at: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScanPlanned {
    pub subject: Subject,
    pub asked: Asked,
    /// An `ImagePlan`.
    pub plan: Document,
    /// Each layer that was requested, once.
    pub layers: Vec<LayerSize>,
    pub force: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerSize {
    pub digest: Digest,
    pub size: i64,
}

/// A layer, and where its bytes can be had.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerRef {
    pub digest: Digest,
    /// The digest is of the inflated tar, as in an old `docker save`.
    pub digest_is_inflated: bool,
    pub size: i64,
    pub place: LayerPlace,
    /// A path, a blob's hash or a repository.
    pub location: String,
    /// Where it starts in a file.
    pub offset: i64,
}

text_enum! {
    pub enum LayerPlace {
        File = "file",
        Blob = "blob",
        Registry = "registry",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerRequested {
    pub layer: LayerRef,
    pub stamp: Stamp,
    pub force: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerExtracted {
    pub layer: LayerRef,
    pub stamp: Stamp,
    /// The blob of its `LayerContents`.
    pub contents: BlobHash,
    /// The answer came from state.
    pub reused: bool,
    pub force: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct EntropyComputed {
    pub layer: LayerRef,
    pub contents: BlobHash,
    /// The blob of its `LayerEntropy`.
    pub entropy: BlobHash,
    /// The extract stage's node. This stage's own is in the header.
    pub extract_node: ProofNode,
    pub reused: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraphBuilt {
    pub analysis: Analysis,
    pub asked: Asked,
}
