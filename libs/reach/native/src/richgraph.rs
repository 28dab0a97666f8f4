//! Writes and checks `richgraph-v1` documents.

use crate::format::{self, Format, Memory, Unreadable};
use crate::memo::ANALYZER_VERSION;
use crate::module::Module;
use crate::symbols::{demangle, source};
use proofline_callgraph::{Arch, CallGraph, DebugSymbols, Explanation, Functions};
use proofline_proof::canonical;
use proofline_schemas::callgraph::{Address, EdgeReason, Frame, Phase, Witness};
use proofline_schemas::richgraph::*;
use proofline_schemas::{BlobHash, Digest, Score, Timestamp};
use std::collections::{BTreeMap, HashMap};

/// A larger graph is stored in chunks of this size.
pub const CHUNK_BYTES: usize = 10 << 20;
pub const BUNDLE_EDGES: usize = 512;
const FROM_UNWIND_TABLE: &str = "UNWIND";
const FROM_INSTRUCTIONS: &str = "HEURISTIC";

fn analyzer() -> Analyzer {
    let toolchain = format!("proofline-{}", env!("CARGO_PKG_VERSION"));
    Analyzer { name: "scanner.native".to_owned(), version: ANALYZER_VERSION.to_string(), toolchain }
}

fn binary(format: &str, arch: Arch, file_hash: Digest, build_id: Option<String>) -> Binary {
    let build_id_fallback = match build_id {
        Some(_) => None,
        None => Some(BuildIdFallback {
            method: "file_hash".to_owned(),
            value: file_hash,
            confidence: Score::hundredths(70),
        }),
    };
    Binary { format: format.to_owned(), arch: arch.as_str().to_owned(), file_hash, build_id_fallback, build_id }
}

/// Ids count from the build id where there is one, so a stripped file and its original share them.
fn node_id(prefix: &str, file_hash: Digest, build_id: Option<&str>, place: &str) -> String {
    let file = build_id.map_or_else(|| file_hash.to_string(), str::to_owned);
    format!("{prefix}:binary:{}", const_hex::encode(Digest::of(format!("{file}\0{place}").as_bytes()).truncated()))
}

fn edge_id(binary: Digest, from: &str, to: &str, kind: EdgeClass, reason: EdgeReason) -> String {
    let fields = serde_json::json!({ "binary_hash": binary, "from": from, "kind": kind, "reason": reason, "to": to });
    format!("edge:{}", canonical::digest(&fields).hex())
}

fn edge(
    from: &Node,
    to: &Node,
    kind: EdgeClass,
    Explanation { reason, confidence }: Explanation,
    phase: Phase,
) -> Edge {
    let id = edge_id(from.binary_evidence.file_hash, &from.id, &to.id, kind, reason);
    let symbol_digest = to.symbol.as_ref().map(|name| Digest::of(name.as_bytes()));
    Edge {
        id,
        from: from.id.clone(),
        to: to.id.clone(),
        kind,
        reason,
        confidence,
        phase,
        purl: to.purl.clone(),
        symbol_digest,
    }
}

fn document(binary: Binary, nodes: Vec<Node>, edges: Vec<Edge>, roots: Vec<Root>, unknowns: Vec<Unknown>) -> RichGraph {
    RichGraph {
        schema: SCHEMA.to_owned(),
        variants: Vec::new(),
        analyzer: analyzer(),
        binary,
        variant_group: None,
        policy_binding: None,
        nodes,
        edges,
        roots,
        unknowns,
    }
}

/// The richgraph of one binary, with its imports as leaves. `purl` is the package that it belongs to.
pub fn of_binary(bytes: &[u8], debug: Option<&DebugSymbols>, purl: Option<&str>) -> Result<RichGraph, Unreadable> {
    let module = Module::analyse(bytes, debug)?;
    let memory = format::parse(bytes)?.memory;
    let header = &module.header;
    if let Arch::Other(_) = header.arch {
        return Err(Unreadable::Limit("processors: only x86-64 and arm64 code is read"));
    }
    let file_hash = Digest::of(bytes);
    let nodes = NodeWriter { module: &module, file_hash, purl }.all_nodes(&memory);
    let edges = edges_of(&module, &nodes);
    let unknowns = unknowns_of(&module, &nodes);
    let mut roots = Vec::new();
    for root in &module.roots {
        if let Some(node) = nodes.get(root.to as usize) {
            roots.push(Root { id: node.id.clone(), reason: root.kind.explain().reason, phase: root.kind.phase() });
        }
    }
    let binary = binary(header.format.as_str(), header.arch, file_hash, header.build_id.clone());
    Ok(document(binary, nodes, edges, roots, unknowns))
}

struct NodeWriter<'a> {
    module: &'a Module,
    file_hash: Digest,
    purl: Option<&'a str>,
}

impl NodeWriter<'_> {
    /// The nodes are in the module's own order, so its edges index them.
    fn all_nodes(&self, memory: &Memory) -> Vec<Node> {
        let module = self.module;
        let mut nodes: Vec<Node> = (0..module.data_node()).map(|index| self.function(index, memory)).collect();
        // The exports are taken backwards, so that the first name of an object wins.
        let exports = module.exports.iter().rev();
        let objects: HashMap<u32, &str> =
            exports.map(|export| (export.node, module.functions.text(&export.name))).collect();
        for node in module.data_node()..module.nodes() as u32 {
            let name = if node == module.data_node() { None } else { objects.get(&node).copied() };
            nodes.push(self.node(NodeKind::Data, &format!("data_{}", node - module.data_node()), name, "EXPORTS"));
        }
        for (index, import) in module.imports.iter().enumerate() {
            nodes.push(self.node(NodeKind::Import, &format!("import_{index}"), Some(&import.name), "IMPORTS"));
        }
        nodes
    }

    fn function(&self, index: u32, memory: &Memory) -> Node {
        let functions = &self.module.functions;
        let range = functions.range(index);
        let name = functions.name(index);
        let (source, confidence) = match name {
            Some(_) => (source::label(functions.source), 100),
            None if functions.list[index as usize].recorded => (FROM_UNWIND_TABLE, 95),
            None => (FROM_INSTRUCTIONS, 70),
        };
        let place = format!("sub_{:x}", range.start);
        let mut node = self.node(NodeKind::Function, &place, name, source);
        node.code_id = Some(self.id("code", &place));
        node.start = Some(Address(range.start));
        node.end = Some(Address(range.end));
        node.binary_evidence.symbol_confidence = Score::hundredths(confidence);
        node.binary_evidence.code_block_hash = memory.range(range).map(Digest::of);
        node
    }

    fn node(&self, kind: NodeKind, place: &str, symbol: Option<&str>, source: &str) -> Node {
        Node {
            id: self.id("sym", place),
            kind,
            display: symbol.map_or_else(|| place.to_owned(), demangle),
            symbol: symbol.map(str::to_owned),
            code_id: None,
            start: None,
            end: None,
            purl: if kind == NodeKind::Import { None } else { self.purl.map(str::to_owned) },
            binary_evidence: Evidence {
                file_hash: self.file_hash,
                build_id: self.module.header.build_id.clone(),
                symbol_source: source.to_owned(),
                symbol_confidence: Score::ONE,
                code_block_hash: None,
            },
        }
    }

    fn id(&self, prefix: &str, place: &str) -> String {
        node_id(prefix, self.file_hash, self.module.header.build_id.as_deref(), place)
    }
}

fn edges_of(module: &Module, nodes: &[Node]) -> Vec<Edge> {
    // The roots are taken backwards, so that a function's first root decides its phase.
    let phases: HashMap<u32, Phase> = module.roots.iter().rev().map(|root| (root.to, root.kind.phase())).collect();
    let mut edges = Vec::new();
    for (index, from) in (0..).zip(nodes) {
        let phase = phases.get(&index).copied().unwrap_or(Phase::Runtime);
        for out in module.edges_of(index) {
            let Some(to) = nodes.get(out.to as usize) else { continue };
            let class = if out.kind.is_resolved() { EdgeClass::Call } else { EdgeClass::Indirect };
            let explanation =
                if to.kind == NodeKind::Import { out.kind.explain_across_files() } else { out.kind.explain() };
            edges.push(edge(from, to, class, explanation, phase));
        }
    }
    edges
}

fn unknowns_of(module: &Module, nodes: &[Node]) -> Vec<Unknown> {
    let unknown = |node: &Node, reason, count| Unknown { node: node.id.clone(), reason, count };
    let mut unknowns = Vec::new();
    for (index, node) in (0..).zip(nodes) {
        if let Some(sites) = module.sites.get(index as usize)
            && sites.unresolved > 0
        {
            unknowns.push(unknown(node, UnknownReason::IndirectCall, sites.unresolved));
        }
        if module.import(index).is_some_and(|import| !import.defined) {
            unknowns.push(unknown(node, UnknownReason::Import, 1));
        }
    }
    for request in module.requests.iter().filter(|request| request.argument.is_none()) {
        if let Some(node) = nodes.get(request.from as usize) {
            unknowns.push(unknown(node, UnknownReason::DynamicArgument, 1));
        }
    }
    unknowns
}

/// The richgraph of one path through a call graph. The path's first file stands as the document's binary.
pub fn of_witness(call_graph: &CallGraph, witness: &Witness) -> Option<RichGraph> {
    let mut nodes: Vec<Node> = Vec::new();
    let mut edges = Vec::new();
    for frame in &witness.frames {
        let node = node_of_frame(frame, &call_graph.file(&frame.file)?.functions)?;
        if let Some(caller) = nodes.last() {
            let is_resolved = frame.reason <= EdgeReason::Inlined && frame.confidence > Score::hundredths(50);
            let class = if is_resolved { EdgeClass::Call } else { EdgeClass::Indirect };
            let explanation = Explanation { reason: frame.reason, confidence: frame.confidence };
            edges.push(edge(caller, &node, class, explanation, witness.phase));
        }
        nodes.push(node);
    }
    let first = witness.frames.first()?;
    let root = Root { id: nodes.first()?.id.clone(), reason: first.reason, phase: witness.phase };
    let file = &call_graph.file(&first.file)?.description;
    let binary = binary(Format::of_kind(file.kind)?.as_str(), file.arch, file.sha256, file.build_id.clone());
    Some(document(binary, nodes, edges, vec![root], Vec::new()))
}

fn node_of_frame(frame: &Frame, functions: &Functions) -> Option<Node> {
    let Address(start) = frame.start;
    let is_inlined = frame.reason == EdgeReason::Inlined;
    let symbol = if is_inlined { Some(&*frame.function) } else { functions.name(functions.at(start)?) };
    let place = if is_inlined { format!("sub_{start:x}/inlined") } else { format!("sub_{start:x}") };
    let (source, confidence) = match symbol {
        Some(_) => (source::label(functions.source), 100),
        None => (FROM_INSTRUCTIONS, 70),
    };
    let id = |prefix| node_id(prefix, frame.file_hash, frame.build_id.as_deref(), &place);
    Some(Node {
        id: id("sym"),
        kind: NodeKind::Function,
        display: frame.function.clone(),
        symbol: symbol.map(str::to_owned),
        code_id: Some(id("code")),
        start: Some(frame.start),
        end: Some(frame.end),
        purl: frame.purl.clone(),
        binary_evidence: Evidence {
            file_hash: frame.file_hash,
            build_id: frame.build_id.clone(),
            symbol_source: source.to_owned(),
            symbol_confidence: Score::hundredths(confidence),
            code_block_hash: None,
        },
    })
}

/// Says what is wrong with a graph that came from elsewhere: its schema, a dangling edge or a wrong edge id.
pub fn check(graph: &RichGraph) -> Result<(), String> {
    if graph.schema != SCHEMA {
        return Err(format!("its schema is {:?}, not {SCHEMA}", graph.schema));
    }
    let files: HashMap<&str, Digest> =
        graph.nodes.iter().map(|node| (&*node.id, node.binary_evidence.file_hash)).collect();
    let file = |id: &str| files.get(id).copied().ok_or_else(|| format!("it has no node {id:?}"));
    for root in &graph.roots {
        file(&root.id)?;
    }
    for edge in &graph.edges {
        file(&edge.to)?;
        let expected = edge_id(file(&edge.from)?, &edge.from, &edge.to, edge.kind, edge.reason);
        if edge.id != expected {
            return Err(format!("the edge {:?} should have the id {expected}", edge.id));
        }
    }
    Ok(())
}

/// Cuts a graph's canonical bytes into chunks, with the list that puts them together again.
pub fn chunks(canonical: &[u8], size: usize) -> (ChunkedGraph, Vec<&[u8]>) {
    let parts: Vec<&[u8]> = canonical.chunks(size).collect();
    let chunk = |(index, part): (usize, &&[u8])| {
        let hash = BlobHash::of(part);
        Chunk { chunk_id: format!("chunk:{:03}", index + 1), uri: format!("cas://graphs/chunks/{}", hash.hex()), hash }
    };
    let chunks: Vec<Chunk> = parts.iter().enumerate().map(chunk).collect();
    let assembly_order = chunks.iter().map(|chunk| chunk.chunk_id.clone()).collect();
    (ChunkedGraph { chunk_count: chunks.len(), chunks, assembly_order, assembled_hash: BlobHash::of(canonical) }, parts)
}

/// The edges that run at load or exit, which are attested apart from the graph.
pub fn edge_bundles(graph: &RichGraph, graph_hash: BlobHash) -> Vec<EdgeBundle> {
    let mut by_reason: BTreeMap<&str, Vec<Edge>> = BTreeMap::new();
    for edge in &graph.edges {
        let reason = match edge.phase {
            Phase::Load => "init_array",
            Phase::Exit => "fini_array",
            Phase::Runtime => continue,
        };
        by_reason.entry(reason).or_default().push(edge.clone());
    }
    let mut bundles = Vec::new();
    for (reason, edges) in by_reason {
        for edges in edges.chunks(BUNDLE_EDGES) {
            bundles.push(EdgeBundle {
                graph_hash,
                bundle_id: format!("bundle:{:03}", bundles.len() + 1),
                bundle_reason: reason.to_owned(),
                edge_count: edges.len(),
                edges: edges.to_vec(),
            });
        }
    }
    bundles
}

pub fn predicate(graph: &RichGraph, chunked: ChunkedGraph, created_at: Timestamp) -> GraphPredicate {
    let functions = || graph.nodes.iter().filter(|node| node.kind == NodeKind::Function);
    let named = functions().find(|node| node.symbol.is_some());
    GraphPredicate {
        analyzer: graph.analyzer.clone(),
        binary: graph.binary.clone(),
        graph_stats: GraphStats {
            node_count: graph.nodes.len(),
            edge_count: graph.edges.len(),
            root_count: graph.roots.len(),
        },
        evidence: SymbolStats {
            symbols_source: named.map_or("NONE", |node| &node.binary_evidence.symbol_source).to_owned(),
            stripped_symbols: functions().filter(|node| node.symbol.is_none()).count(),
            heuristic_symbols: functions()
                .filter(|node| node.binary_evidence.symbol_source == FROM_INSTRUCTIONS)
                .count(),
        },
        chunked_graph: if chunked.chunk_count > 1 { Some(chunked) } else { None },
        created_at,
    }
}
