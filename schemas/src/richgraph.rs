//! `richgraph-v1`, the exchange format for call graphs, and the predicates that attest it. Field names are those of
//! the published schema.

use crate::callgraph::{Address, EdgeReason, Phase};
use crate::{BlobHash, Digest, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const SCHEMA: &str = "richgraph-v1";
pub const GRAPH_PREDICATE: &str = "https://stellaops.dev/predicates/binaryGraph/v1";
pub const EDGE_BUNDLE_PREDICATE: &str = "https://stellaops.dev/predicates/binaryEdgeBundle/v1";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RichGraph {
    pub schema: String,
    pub analyzer: Analyzer,
    pub binary: Binary,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variant_group: Option<Digest>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variants: Vec<Variant>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy_binding: Option<PolicyBinding>,
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    pub roots: Vec<Root>,
    pub unknowns: Vec<Unknown>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Analyzer {
    pub name: String,
    pub version: String,
    pub toolchain: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Binary {
    pub format: String,
    pub arch: String,
    pub file_hash: Digest,
    pub build_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id_fallback: Option<BuildIdFallback>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct BuildIdFallback {
    pub method: String,
    pub value: Digest,
    pub confidence: Score,
}

/// One build of a source.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Variant {
    /// The file's hash, where it has no build id.
    pub build_id: String,
    pub variant_type: String,
}

text_enum! {
    pub enum BindingMode {
        /// Valid under this policy alone.
        Strict = "strict",
        /// Valid under this policy and later versions.
        Forward = "forward",
        Any = "any",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PolicyBinding {
    pub policy_digest: Digest,
    pub policy_version: String,
    /// Left out by Proofline, so that the graph's hash does not depend on the time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound_at: Option<Timestamp>,
    pub binding_mode: BindingMode,
}

impl PolicyBinding {
    /// Versions are ordered by the number that they end in.
    pub fn admits(&self, digest: Digest, version: &str) -> bool {
        if digest == self.policy_digest {
            return true;
        }
        let number = |version: &str| version.rsplit(|c: char| !c.is_ascii_digit()).next()?.parse::<u64>().ok();
        match self.binding_mode {
            BindingMode::Strict => false,
            BindingMode::Any => true,
            BindingMode::Forward => match (number(version), number(&self.policy_version)) {
                (Some(now), Some(bound)) => now > bound,
                _ => false,
            },
        }
    }
}

text_enum! {
    pub enum NodeKind {
        Function = "function",
        Data = "data",
        Import = "import",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Node {
    pub id: String,
    pub kind: NodeKind,
    pub display: String,
    /// The name in the file. A stripped function has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symbol: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub code_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Address>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end: Option<Address>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purl: Option<String>,
    pub binary_evidence: Evidence,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Evidence {
    pub file_hash: Digest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id: Option<String>,
    pub symbol_source: String,
    pub symbol_confidence: Score,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub code_block_hash: Option<Digest>,
}

text_enum! {
    pub enum EdgeClass {
        /// Resolved: it may be part of a proof.
        Call = "call",
        /// It only keeps its target from being ruled out.
        Indirect = "indirect",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Edge {
    pub id: String,
    pub from: String,
    pub to: String,
    pub kind: EdgeClass,
    pub reason: EdgeReason,
    pub confidence: Score,
    pub phase: Phase,
    /// The callee's package, and the hash of its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purl: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symbol_digest: Option<Digest>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Root {
    pub id: String,
    pub reason: EdgeReason,
    pub phase: Phase,
}

text_enum! {
    pub enum UnknownReason {
        IndirectCall = "ambiguous_indirect_call",
        /// `dlopen`, `dlsym` or `exec` with an argument that is no constant.
        DynamicArgument = "dynamic_argument",
        /// No package is known to define the import.
        Import = "unresolved_import",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unknown {
    pub node: String,
    pub reason: UnknownReason,
    pub count: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GraphPredicate {
    pub analyzer: Analyzer,
    pub binary: Binary,
    pub graph_stats: GraphStats,
    pub evidence: SymbolStats,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chunked_graph: Option<ChunkedGraph>,
    pub created_at: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GraphStats {
    pub node_count: usize,
    pub edge_count: usize,
    pub root_count: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SymbolStats {
    pub symbols_source: String,
    /// Functions with no name, and those of them whose bounds were found from their instructions.
    pub stripped_symbols: usize,
    pub heuristic_symbols: usize,
}

/// A graph's canonical bytes, cut into parts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ChunkedGraph {
    pub chunk_count: usize,
    pub chunks: Vec<Chunk>,
    pub assembly_order: Vec<String>,
    pub assembled_hash: BlobHash,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Chunk {
    pub chunk_id: String,
    pub uri: String,
    pub hash: BlobHash,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EdgeBundle {
    pub graph_hash: BlobHash,
    pub bundle_id: String,
    pub bundle_reason: String,
    pub edge_count: usize,
    pub edges: Vec<Edge>,
}
