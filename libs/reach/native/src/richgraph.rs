//! Writes and checks `richgraph-v1` documents.

use crate::format::{self, Unreadable};
use crate::module::{Arch, Module};
use crate::symbols::{DebugSymbols, demangle};
use crate::{ANALYZER_VERSION, Graph};
use proofline_proof::canonical;
use proofline_schemas::callgraph::{Address, EdgeReason, Phase, Witness};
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
    let fallback =
        BuildIdFallback { method: "file_hash".to_owned(), value: file_hash, confidence: Score::hundredths(70) };
    Binary {
        format: format.to_owned(),
        arch: arch.as_str().to_owned(),
        file_hash,
        build_id_fallback: build_id.is_none().then_some(fallback),
        build_id,
    }
}

/// Ids count from the build id where there is one, so a stripped file and its original share them.
fn node_id(prefix: &str, file_hash: Digest, build_id: Option<&str>, place: &str) -> String {
    let file = build_id.map_or_else(|| file_hash.to_string(), str::to_owned);
    format!("{prefix}:binary:{}", hex::encode(Digest::of(format!("{file}\0{place}").as_bytes()).truncated()))
}

fn edge_id(binary: Digest, from: &str, to: &str, kind: EdgeClass, reason: EdgeReason) -> String {
    let fields = serde_json::json!({ "binary_hash": binary, "from": from, "kind": kind, "reason": reason, "to": to });
    format!("edge:{}", canonical::digest(&fields).hex())
}

fn edge(from: &Node, to: &Node, is_resolved: bool, (reason, confidence): (EdgeReason, Score), phase: Phase) -> Edge {
    let kind = if is_resolved { EdgeClass::Call } else { EdgeClass::Indirect };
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
    let (schema, variants) = (SCHEMA.to_owned(), Vec::new());
    RichGraph {
        schema,
        analyzer: analyzer(),
        binary,
        variant_group: None,
        variants,
        policy_binding: None,
        nodes,
        edges,
        roots,
        unknowns,
    }
}

/// The graph of one binary, with its imports as leaves. `purl` is the package that it belongs to.
pub fn of_binary(bytes: &[u8], debug: Option<&DebugSymbols>, purl: Option<&str>) -> Result<RichGraph, Unreadable> {
    let (module, memory, file_hash) = (Module::analyse(bytes, debug)?, format::parse(bytes)?.memory, Digest::of(bytes));
    let (header, functions) = (&module.header, &module.functions);
    if let Arch::Other(_) = header.arch {
        return Err(Unreadable::Limit("processors: only x86-64 and arm64 code is read"));
    }
    let id = |prefix, place: &str| node_id(prefix, file_hash, header.build_id.as_deref(), place);
    let plain = |kind, place: &str, symbol: Option<&str>, source: &str, confidence| Node {
        id: id("sym", place),
        kind,
        display: symbol.map_or_else(|| place.to_owned(), demangle),
        symbol: symbol.map(str::to_owned),
        code_id: None,
        start: None,
        end: None,
        purl: purl.filter(|_| kind != NodeKind::Import).map(str::to_owned),
        binary_evidence: Evidence {
            file_hash,
            build_id: header.build_id.clone(),
            symbol_source: source.to_owned(),
            symbol_confidence: Score::hundredths(confidence),
            code_block_hash: None,
        },
    };
    let mut nodes = Vec::new();
    for (index, function) in (0..).zip(&functions.list) {
        let (range, name) = (functions.range(index), functions.name(index));
        let (source, confidence) = match (name, function.recorded) {
            (Some(_), _) => (functions.source.as_str(), 100),
            (None, true) => (FROM_UNWIND_TABLE, 95),
            (None, false) => (FROM_INSTRUCTIONS, 70),
        };
        let place = format!("sub_{:x}", range.start);
        let mut node = plain(NodeKind::Function, &place, name, source, confidence);
        node.binary_evidence.code_block_hash = memory.range(range.clone()).map(Digest::of);
        nodes.push(Node {
            code_id: Some(id("code", &place)),
            start: Some(Address(range.start)),
            end: Some(Address(range.end)),
            ..node
        });
    }
    let objects: HashMap<u32, &str> =
        module.exports.iter().rev().map(|export| (export.node, functions.text(&export.name))).collect();
    for node in module.data_node()..module.nodes() as u32 {
        let name = objects.get(&node).copied().filter(|_| node != module.data_node());
        nodes.push(plain(NodeKind::Data, &format!("data_{}", node - module.data_node()), name, "EXPORTS", 100));
    }
    let imports = module.imports.iter().enumerate();
    nodes.extend(imports.map(|(index, import)| {
        plain(NodeKind::Import, &format!("import_{index}"), Some(&import.name), "IMPORTS", 100)
    }));

    let node = |index: u32| nodes.get(index as usize);
    let phases: HashMap<u32, Phase> = module.roots.iter().rev().map(|root| (root.to, root.kind.phase())).collect();
    let (mut edges, mut unknowns) = (Vec::new(), Vec::new());
    for (index, from) in (0..).zip(&nodes) {
        let phase = phases.get(&index).copied().unwrap_or(Phase::Runtime);
        let targets = module.edges_of(index).iter().filter_map(|out| Some((out.kind, node(out.to)?)));
        edges.extend(
            targets.map(|(kind, to)| {
                edge(from, to, kind.is_resolved(), kind.describe(to.kind == NodeKind::Import), phase)
            }),
        );
        let counts = [
            (UnknownReason::IndirectCall, module.sites.get(index as usize).map_or(0, |sites| sites.1)),
            (UnknownReason::Import, module.import(index).is_some_and(|import| !import.defined).into()),
        ];
        let counts = counts.into_iter().filter(|&(_, count)| count > 0);
        unknowns.extend(counts.map(|(reason, count)| Unknown { node: from.id.clone(), reason, count }));
    }
    let dynamic =
        module.requests.iter().filter(|request| request.argument.is_none()).filter_map(|request| node(request.from));
    unknowns.extend(dynamic.map(|from| Unknown {
        node: from.id.clone(),
        reason: UnknownReason::DynamicArgument,
        count: 1,
    }));
    let root = |root: &crate::module::Edge| {
        Some(Root { id: node(root.to)?.id.clone(), reason: root.kind.describe(false).0, phase: root.kind.phase() })
    };
    let roots = module.roots.iter().filter_map(root).collect();
    Ok(document(
        binary(header.format.as_str(), header.arch, file_hash, header.build_id.clone()),
        nodes,
        edges,
        roots,
        unknowns,
    ))
}

impl Graph {
    /// The subgraph of one path, whose first file stands as the graph's binary.
    pub fn subgraph(&self, witness: &Witness) -> Option<RichGraph> {
        let (mut nodes, mut edges) = (Vec::<Node>::new(), Vec::new());
        for frame in &witness.frames {
            let functions = &self.files[self.file(&frame.file)?].functions;
            let is_inlined = frame.reason == EdgeReason::Inlined;
            let symbol = if is_inlined { Some(&*frame.function) } else { functions.name(functions.at(frame.start.0)?) };
            let place = format!("sub_{:x}{}", frame.start.0, if is_inlined { "/inlined" } else { "" });
            let id = |prefix| node_id(prefix, frame.file_hash, frame.build_id.as_deref(), &place);
            let node = Node {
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
                    symbol_source: symbol.map_or(FROM_INSTRUCTIONS, |_| functions.source.as_str()).to_owned(),
                    symbol_confidence: Score::hundredths(if symbol.is_some() { 100 } else { 70 }),
                    code_block_hash: None,
                },
            };
            let is_resolved = frame.reason <= EdgeReason::Inlined && frame.confidence > Score::hundredths(50);
            edges.extend(
                nodes
                    .last()
                    .map(|from| edge(from, &node, is_resolved, (frame.reason, frame.confidence), witness.phase)),
            );
            nodes.push(node);
        }
        let first = witness.frames.first()?;
        let (file, root) = (
            &self.files[self.file(&first.file)?],
            Root { id: nodes.first()?.id.clone(), reason: first.reason, phase: witness.phase },
        );
        Some(document(
            binary(file.format.as_str(), file.arch, file.sha256, file.build_id.clone()),
            nodes,
            edges,
            vec![root],
            Vec::new(),
        ))
    }
}

/// Says what is wrong with a graph that came from elsewhere: its schema, a dangling edge or a wrong edge id.
pub fn check(graph: &RichGraph) -> Result<(), String> {
    if graph.schema != SCHEMA {
        return Err(format!("its schema is {:?}, not {SCHEMA}", graph.schema));
    }
    let files: HashMap<&str, Digest> =
        graph.nodes.iter().map(|node| (&*node.id, node.binary_evidence.file_hash)).collect();
    let file = |id: &str| files.get(id).copied().ok_or_else(|| format!("it has no node {id:?}"));
    graph.roots.iter().try_for_each(|root| file(&root.id).map(drop))?;
    graph.edges.iter().try_for_each(|edge| {
        let expected = edge_id(file(&edge.to).and(file(&edge.from))?, &edge.from, &edge.to, edge.kind, edge.reason);
        if edge.id == expected { Ok(()) } else { Err(format!("the edge {:?} should have the id {expected}", edge.id)) }
    })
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
    for edge in graph.edges.iter().filter(|edge| edge.phase != Phase::Runtime) {
        by_reason
            .entry(if edge.phase == Phase::Load { "init_array" } else { "fini_array" })
            .or_default()
            .push(edge.clone());
    }
    let parts =
        by_reason.iter().flat_map(|(reason, edges)| edges.chunks(BUNDLE_EDGES).map(move |edges| (reason, edges)));
    let bundle = |(number, (reason, edges)): (usize, (&&str, &[Edge]))| {
        let (bundle_id, bundle_reason) = (format!("bundle:{number:03}"), reason.to_string());
        EdgeBundle { graph_hash, bundle_id, bundle_reason, edge_count: edges.len(), edges: edges.to_vec() }
    };
    (1..).zip(parts).map(bundle).collect()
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
        chunked_graph: (chunked.chunk_count > 1).then_some(chunked),
        created_at,
    }
}
