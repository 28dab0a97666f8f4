//! The signed richgraphs of single binaries.

use crate::proofs::RekorState;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{
    BindingMode, ChunkedGraph, Edge, EdgeClass, GraphPredicate, Node, NodeKind, PolicyBinding, Root, Variant,
};
use proofline_schemas::{BlobHash, Digest, RequestId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

pub const MAX_DEPTH: u8 = 4;

/// A binary whose richgraph is to be stored and signed.
pub struct GraphSubmission {
    pub file: PathBuf,
    /// What people call the file.
    pub name: Option<String>,
    /// Take this richgraph of the file, and build none.
    pub graph: Option<PathBuf>,
    /// The file's separate debug file or PDB.
    pub symbols: Option<PathBuf>,
    pub purl: Option<String>,
    /// The hash of the source, which all of its builds share.
    pub variant_group: Option<Digest>,
    pub variant_type: Option<String>,
    pub binding: BindingMode,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraphQuery {
    /// What to call the file.
    pub name: Option<String>,
    /// An upload: take this graph of the file, and build none.
    pub graph: Option<RequestId>,
    /// An upload: the file's separate debug file or PDB.
    pub symbols: Option<RequestId>,
    pub purl: Option<String>,
    /// The hash of the source, which all of its builds share.
    pub variant_group: Option<Digest>,
    pub variant_type: Option<String>,
    /// Under which policies the graph is valid. `strict` by default.
    pub binding: Option<BindingMode>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub key: String,
    pub status: String,
    /// The same graph was submitted within this hour.
    pub existing_entry: bool,
    pub graph_hash: BlobHash,
    /// Where Rekor is set up: the graph's entry, then those of its edge bundles.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rekor: Vec<RekorState>,
}

// This is also the format of the records under `binaries/` in the data directory.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Submission")]
pub struct BinaryRecord {
    /// Submitting again within the hour finds this record.
    pub key: String,
    pub graph_hash: BlobHash,
    /// What people call the file. No signature covers it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub summary: GraphPredicate,
    pub variant_group: Option<Digest>,
    pub variants: Vec<Variant>,
    pub policy_binding: Option<PolicyBinding>,
    pub storage: ChunkedGraph,
    pub envelope: DsseEnvelope,
    pub edge_bundles: Vec<DsseEnvelope>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedGraph {
    pub graph_hash: BlobHash,
    pub name: Option<String>,
    #[serde(flatten)]
    pub summary: GraphPredicate,
    pub variants: Vec<Variant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FunctionSet {
    All,
    /// Those that have no name.
    Stripped,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SymbolFilter {
    /// A part of the name. With it, the shortest names come first.
    pub q: Option<String>,
    pub kind: Option<NodeKind>,
    /// Only those that have no name.
    pub stripped_only: Option<bool>,
}

impl From<FunctionSet> for SymbolFilter {
    fn from(which: FunctionSet) -> Self {
        Self { q: None, kind: Some(NodeKind::Function), stripped_only: Some(which == FunctionSet::Stripped) }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EdgeFilter {
    /// Only the edges out of this node.
    pub from: Option<String>,
    /// Only the edges into this node, or into the file's own import of it.
    pub to: Option<String>,
    pub kind: Option<EdgeClass>,
    pub min_confidence: Option<Score>,
}

#[derive(Serialize, JsonSchema)]
pub struct NamedEdge {
    #[serde(flatten)]
    pub edge: Edge,
    /// The `display` of each end.
    pub caller: String,
    pub callee: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Symbol {
    pub graph_hash: BlobHash,
    #[serde(flatten)]
    pub node: Node,
    /// How many edges lead to it, and from it.
    pub callers: usize,
    pub callees: usize,
    /// Why execution may start here.
    pub roots: Vec<Root>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AroundQuery {
    /// A node's id. By default `main`, or else the named function that calls the most others.
    pub symbol: Option<String>,
    /// How many calls to follow each way. 1 by default.
    #[schemars(range(min = 1, max = MAX_DEPTH))]
    pub depth: Option<u8>,
    pub min_confidence: Option<Score>,
}

#[derive(Serialize, JsonSchema)]
pub struct Surroundings {
    pub focus: Symbol,
    /// From the farthest callers to the farthest callees. The focus is alone in its column.
    pub columns: Vec<Column>,
    /// Those from each column to the next. One into an import that the file itself defines is led to that function.
    pub edges: Vec<Edge>,
}

#[derive(Serialize, JsonSchema)]
pub struct Column {
    /// Negative for callers.
    pub distance: i16,
    pub nodes: Vec<Node>,
    /// How many more there are than fit.
    pub omitted: usize,
}

/// A richgraph to check against its signature, its edge ids and its policy binding.
pub struct VerifyGraph {
    pub source: GraphSource,
    /// A file of the signer's public keys. The service's own are used by default.
    pub key: Option<PathBuf>,
    /// The file that the richgraph must describe.
    pub binary: Option<PathBuf>,
}

pub enum GraphSource {
    Stored { hash: String },
    Files { graph: PathBuf, envelope: PathBuf },
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct VerifyRequest {
    /// A stored graph.
    pub graph_hash: Option<String>,
    /// Or the id of an upload that holds one.
    pub graph: Option<RequestId>,
    /// The stored graph's own by default.
    pub dsse: Option<DsseEnvelope>,
    /// The signer's public key in PEM. This server's by default.
    pub key: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    pub verified: bool,
    pub graph_hash: BlobHash,
    pub problems: Vec<String>,
}
