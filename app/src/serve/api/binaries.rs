//! The graphs of single binaries.

use super::which::mentions;
use crate::commands::audit::signing::public_keys;
use crate::commands::binary::store::Submission;
use crate::commands::binary::submit::{GraphOptions, Receipt};
use crate::commands::binary::{Verification, read_graph};
use crate::serve::graphs::{Direction, Graph};
use crate::serve::http::{Answer, Call, Document, File, NoQuery, Page, Problem, Reply};
use crate::serve::uploads::Scratch;
use proofline_proof::keys::PublicKey;
use proofline_schemas::callgraph::EdgeReason;
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{BindingMode, Edge, EdgeClass, GraphPredicate, Node, NodeKind, Root, Variant};
use proofline_schemas::{BlobHash, Digest, RequestId, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// More nodes than this in one column cannot be read, however large the graph is.
const MAX_COLUMN: usize = 40;
const MAX_DEPTH: u8 = 4;

fn submission(call: &Call, hash: &str) -> Answer<Submission> {
    let mut found = Submission::matching(&call.site, &hash.to_ascii_lowercase().replace("blake3:", ""))?;
    found
        .pop()
        .filter(|_| found.is_empty())
        .ok_or_else(|| Problem::not_found(format!("{hash:?} is not the hash of one graph")))
}

fn graph(call: &Call) -> Answer<Arc<Graph>> {
    Ok(call.server.graphs.of(&call.site, &submission(call, call.parameter("hash"))?)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraphQuery {
    /// What to call the file.
    name: Option<String>,
    /// An upload: take this graph of the file, and build none.
    graph: Option<RequestId>,
    /// An upload: the file's separate debug file or PDB.
    symbols: Option<RequestId>,
    purl: Option<String>,
    /// The hash of the source, which all of its builds share.
    variant_group: Option<Digest>,
    variant_type: Option<String>,
    /// Under which policies the graph is valid. `strict` by default.
    binding: Option<BindingMode>,
}

pub fn submit(call: &Call, query: GraphQuery, File { scratch, path, .. }: File) -> Answer<Reply<Receipt>> {
    let take = |upload: Option<RequestId>, name| upload.map(|upload| scratch.take(upload, name)).transpose();
    let options = GraphOptions {
        graph: take(query.graph, "the graph")?,
        symbols: take(query.symbols, "the symbols")?,
        purl: query.purl,
        variant_group: query.variant_group,
        variant_type: query.variant_type,
        binding: query.binding.unwrap_or(BindingMode::Strict),
    };
    Reply::json(&scratch.run(|| options.submit(&call.site, &path, query.name))?.0)
}

#[derive(Deserialize, JsonSchema)]
pub struct LoadedFileQuery {
    /// A path in the report's `closure.files`.
    path: String,
}

pub fn submit_loaded(call: &Call, LoadedFileQuery { path }: LoadedFileQuery, (): ()) -> Answer<Reply<Receipt>> {
    let (image, scratch): (ImageGraph, _) = (call.named_revision(None)?.graph()?, Scratch::new(&call.site)?);
    let blob = image
        .kept_files
        .get(&path)
        .ok_or_else(|| Problem::not_found(format!("the scan kept no binary at {path:?}")))?;
    let file = scratch.write("the file", call.site.blobs().get(*blob)?)?;
    let owner = image.usage.iter().find(|(_, usage)| usage.files.contains(&path)).map(|(id, _)| id);
    let purl = owner.filter(|id| id.starts_with("pkg:")).cloned();
    // The builds of one file of one package are variants of each other.
    let source = purl.as_ref().and_then(|purl| purl.split(['@', '?']).next()).zip(path.rsplit('/').next());
    let variant_group = source.map(|(package, name)| Digest::of(format!("{package} {name}").as_bytes()));
    let component = image.components.iter().find(|component| Some(&component.id) == owner);
    let variant_type = component.map(|component| format!("{} {}", component.package.version, image.platform));
    let options =
        GraphOptions { graph: None, symbols: None, purl, variant_group, variant_type, binding: BindingMode::Any };
    Reply::json(&scratch.run(|| options.submit(&call.site, &file, Some(path.clone())))?.0)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraphFilter {
    /// Only the builds of this source.
    variant_group: Option<Digest>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedGraph {
    graph_hash: BlobHash,
    name: Option<String>,
    #[serde(flatten)]
    summary: GraphPredicate,
    variants: Vec<Variant>,
}

pub fn list(call: &Call, filter: GraphFilter) -> Answer<Reply<Page<ListedGraph>>> {
    let mut all = Submission::matching(&call.site, "")?;
    all.retain(|submission| filter.variant_group.is_none() || submission.variant_group == filter.variant_group);
    all.sort_by(|a, b| a.name.cmp(&b.name));
    let listed =
        |Submission { graph_hash, name, summary, variants, .. }| ListedGraph { graph_hash, name, summary, variants };
    Reply::json(&call.page(all)?.map(listed))
}

pub fn describe(call: &Call, _: NoQuery) -> Answer<Reply<Submission>> {
    Reply::json(&submission(call, call.parameter("hash"))?.with_variants(&call.site)?)
}

pub fn content(call: &Call, _: NoQuery) -> Answer<Reply<serde_json::Value>> {
    let submission = submission(call, call.parameter("hash"))?;
    Reply::encoded(submission.graph(&call.site)?)
        .saved_as(&format!("{}.richgraph.json", &submission.graph_hash.hex()[..12]))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SymbolFilter {
    /// A part of the name. With it, the shortest names come first.
    q: Option<String>,
    kind: Option<NodeKind>,
    /// Only those that have no name.
    stripped_only: Option<bool>,
}

pub fn symbols(call: &Call, filter: SymbolFilter) -> Answer<Reply<Page<Node>>> {
    let keeps = |node: &&Node| {
        filter.kind.is_none_or(|kind| node.kind == kind)
            && !(filter.stripped_only == Some(true) && node.symbol.is_some())
            && mentions(filter.q.as_deref(), node.symbol.iter().chain([&node.display]))
    };
    let graph = graph(call)?;
    let mut nodes: Vec<_> = graph.document.nodes.iter().filter(keeps).collect();
    if filter.q.is_some() {
        nodes.sort_by_key(|node| (node.symbol.is_none(), node.display.len(), node.kind));
    }
    Reply::json(&call.page(nodes)?.map(Node::clone))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EdgeFilter {
    /// Only the edges out of this node.
    from: Option<String>,
    /// Only the edges into this node, or into the file's own import of it.
    to: Option<String>,
    kind: Option<EdgeClass>,
    min_confidence: Option<Score>,
}

#[derive(Serialize, JsonSchema)]
pub struct NamedEdge {
    #[serde(flatten)]
    edge: Edge,
    /// The `display` of each end.
    caller: String,
    callee: String,
}

pub fn edges(call: &Call, filter: EdgeFilter) -> Answer<Reply<Page<NamedEdge>>> {
    let graph = graph(call)?;
    let candidates: Box<dyn Iterator<Item = &Edge>> = match (&filter.from, &filter.to) {
        (Some(from), _) => Box::new(graph.edges(from, Direction::Callees)),
        (None, Some(to)) => Box::new(graph.edges(to, Direction::Callers)),
        (None, None) => Box::new(graph.document.edges.iter()),
    };
    let defined = |id: &str| graph.definition(id).map(|node| &node.id);
    let keeps = |edge: &&Edge| {
        filter.to.as_ref().is_none_or(|to| defined(&edge.to) == defined(to))
            && filter.kind.is_none_or(|kind| edge.kind == kind)
            && filter.min_confidence.is_none_or(|least| edge.confidence >= least)
    };
    let name = |id: &str| graph.node(id).map_or(id, |node| &node.display).to_owned();
    let named = |edge: &Edge| NamedEdge { caller: name(&edge.from), callee: name(&edge.to), edge: edge.clone() };
    Reply::json(&call.page(candidates.filter(keeps))?.map(named))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Symbol {
    graph_hash: BlobHash,
    #[serde(flatten)]
    node: Node,
    /// How many edges lead to it, and from it.
    callers: usize,
    callees: usize,
    /// Why execution may start here.
    roots: Vec<Root>,
}

impl Symbol {
    fn new(graph_hash: BlobHash, graph: &Graph, node: &Node) -> Self {
        let [callers, callees] =
            [Direction::Callers, Direction::Callees].map(|direction| graph.edges(&node.id, direction).len());
        let roots = graph.document.roots.iter().filter(|root| root.id == node.id).cloned().collect();
        Self { graph_hash, node: node.clone(), callers, callees, roots }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct InGraph {
    /// The hash of the graph to look in. Without it, each of the tenant's is opened.
    graph: Option<String>,
}

pub fn symbol(call: &Call, query: InGraph) -> Answer<Reply<Symbol>> {
    let id = call.parameter("symbolId");
    let submissions = match query.graph {
        Some(hash) => vec![submission(call, &hash)?],
        None => Submission::matching(&call.site, "")?,
    };
    for submission in submissions {
        let graph = call.server.graphs.of(&call.site, &submission)?;
        if let Some(node) = graph.node(id) {
            return Reply::json(&Symbol::new(submission.graph_hash, &graph, node));
        }
    }
    Err(Problem::not_found(format!("no graph has the symbol {id:?}")))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AroundQuery {
    /// A node's id. By default `main`, or else the named function that calls the most others.
    symbol: Option<String>,
    /// How many calls to follow each way. 1 by default.
    #[schemars(range(min = 1, max = MAX_DEPTH))]
    depth: Option<u8>,
    min_confidence: Option<Score>,
}

#[derive(Serialize, JsonSchema)]
pub struct Surroundings {
    focus: Symbol,
    /// From the farthest callers to the farthest callees. The focus is alone in its column.
    columns: Vec<Column>,
    /// Those from each column to the next. One into an import that the file itself defines is led to that function.
    edges: Vec<Edge>,
}

#[derive(Serialize, JsonSchema)]
pub struct Column {
    /// Negative for callers.
    distance: i16,
    nodes: Vec<Node>,
    /// How many more there are than fit.
    omitted: usize,
}

fn starting_point(graph: &Graph) -> Option<&Node> {
    let main =
        graph.document.roots.iter().find(|root| root.reason == EdgeReason::Main).and_then(|root| graph.node(&root.id));
    let callees = |node: &Node| graph.edges(&node.id, Direction::Callees).len();
    main.or_else(|| {
        graph
            .document
            .nodes
            .iter()
            .max_by_key(|node| (node.kind == NodeKind::Function, node.symbol.is_some(), callees(node)))
    })
}

pub fn around(call: &Call, query: AroundQuery) -> Answer<Reply<Surroundings>> {
    let submission = submission(call, call.parameter("hash"))?;
    let graph = call.server.graphs.of(&call.site, &submission)?;
    let focus = query.symbol.as_deref().map_or_else(|| starting_point(&graph), |id| graph.definition(id));
    let focus = focus.ok_or_else(|| Problem::not_found("the graph has no such symbol"))?;
    let (mut columns, mut edges) = (vec![Column { distance: 0, nodes: vec![focus.clone()], omitted: 0 }], Vec::new());
    let mut placed = BTreeMap::from([(focus.id.as_str(), 0)]);
    for (direction, sign) in [(Direction::Callees, 1), (Direction::Callers, -1)] {
        let mut last = vec![focus];
        for distance in (1..=query.depth.unwrap_or(1).clamp(1, MAX_DEPTH)).map(|depth| sign * i16::from(depth)) {
            let (mut column, mut omitted) = (Vec::new(), BTreeSet::new());
            let onward = last.iter().flat_map(|node| graph.edges(&node.id, direction));
            for edge in onward.filter(|edge| query.min_confidence.is_none_or(|least| edge.confidence >= least)) {
                let Some(node) = graph.definition(direction.far_end(edge)) else { continue };
                if !placed.contains_key(node.id.as_str()) && column.len() < MAX_COLUMN {
                    placed.insert(&node.id, distance);
                    column.push(node);
                }
                let to = graph.definition(&edge.to).map_or(&edge.to, |callee| &callee.id).clone();
                match placed.get(node.id.as_str()) {
                    Some(place) => edges.extend((*place == distance).then(|| Edge { to, ..edge.clone() })),
                    None => drop(omitted.insert(&node.id)),
                }
            }
            let nodes: Vec<_> = column.iter().copied().cloned().collect();
            columns.extend((!nodes.is_empty()).then_some(Column { distance, nodes, omitted: omitted.len() }));
            last = column;
        }
    }
    columns.sort_by_key(|column| column.distance);
    Reply::json(&Surroundings { focus: Symbol::new(submission.graph_hash, &graph, focus), columns, edges })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct VerifyRequest {
    /// A stored graph.
    graph_hash: Option<String>,
    /// Or the id of an upload that holds one.
    graph: Option<RequestId>,
    /// The stored graph's own by default.
    dsse: Option<DsseEnvelope>,
    /// The signer's public key in PEM. This server's by default.
    key: Option<String>,
}

pub fn verify(call: &Call, _: NoQuery, Document(asked): Document<VerifyRequest>) -> Answer<Reply<Verification>> {
    let keys = match asked.key {
        Some(pem) => PublicKey::all_in_pem(&pem),
        None => public_keys(&call.site).map_err(Problem::of_input)?,
    };
    if keys.is_empty() {
        return Err(Problem::unprocessable("key holds no public key in PEM"));
    }
    Reply::json(&match (asked.graph_hash, asked.graph, asked.dsse) {
        (Some(hash), None, envelope) => {
            let stored = submission(call, &hash)?;
            let (graph, bytes) = (call.server.graphs.of(&call.site, &stored)?, stored.graph(&call.site)?);
            Verification::of(&call.site, &graph.document, &bytes, &envelope.unwrap_or(stored.envelope), &keys)?
        }
        (None, Some(upload), Some(envelope)) => {
            let scratch = Scratch::new(&call.site)?;
            let path = scratch.take(upload, "the graph")?;
            let ((graph, bytes), _) = scratch.run(|| read_graph(&path))?;
            Verification::of(&call.site, &graph, &bytes, &envelope, &keys)?
        }
        _ => return Err(Problem::unprocessable("give graphHash, or else graph and dsse")),
    })
}
