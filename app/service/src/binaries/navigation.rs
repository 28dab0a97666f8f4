//! Finds the way around a stored richgraph: its symbols, their callers and their callees.

use super::records::richgraph_bytes;
use crate::instance::Instance;
use crate::lookup::mentions;
use crate::sync::small_cache;
use anyhow::Result;
use proofline_api::binaries::*;
use proofline_schemas::callgraph::EdgeReason;
use proofline_schemas::richgraph::{Edge, Node, NodeKind, RichGraph};
use proofline_schemas::{BlobHash, Score};
use quick_cache::sync::Cache;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

/// That of libcrypto takes about 60 MB.
const CACHED_GRAPHS: usize = 4;
/// More nodes than this in one column cannot be read, however large the richgraph is.
const MAX_COLUMN: usize = 40;

pub struct RichGraphCache(Cache<BlobHash, Arc<IndexedGraph>>);

impl Default for RichGraphCache {
    fn default() -> Self {
        Self(small_cache(CACHED_GRAPHS))
    }
}

impl RichGraphCache {
    /// Having the record stands for the right to read its richgraph.
    pub fn open(&self, instance: &Instance, record: &BinaryRecord) -> Result<Arc<IndexedGraph>> {
        self.0.get_or_insert_with(&record.graph_hash, || {
            let document = serde_json::from_slice(&richgraph_bytes(instance, record)?)?;
            Ok(Arc::new(IndexedGraph::new(record.graph_hash, document)))
        })
    }
}

/// With a search text, the named nodes come first, and the shortest names first among them.
pub fn filter_symbols<'a>(document: &'a RichGraph, filter: &SymbolFilter) -> Vec<&'a Node> {
    let wants_only_stripped = filter.stripped_only == Some(true);
    let is_wanted = |node: &&Node| {
        filter.kind.is_none_or(|kind| node.kind == kind)
            && (!wants_only_stripped || node.symbol.is_none())
            && mentions(filter.q.as_deref(), node.symbol.iter().chain([&node.display]))
    };
    let mut nodes: Vec<_> = document.nodes.iter().filter(is_wanted).collect();
    if filter.q.is_some() {
        nodes.sort_by_key(|node| (node.symbol.is_none(), node.display.len(), node.kind));
    }
    nodes
}

#[derive(Clone, Copy)]
enum Direction {
    Callers,
    Callees,
}

/// The indexes of one node's edges, the surest first.
#[derive(Clone, Default)]
struct NodeEdges {
    incoming: Vec<usize>,
    outgoing: Vec<usize>,
}

/// A richgraph with each node's callers and callees.
pub struct IndexedGraph {
    pub document: RichGraph,
    hash: BlobHash,
    indexes: HashMap<String, usize>,
    /// For each node, its own index. For an import that the file itself defines, as libcrypto's are, that function's.
    definitions: Vec<usize>,
    edges: Vec<NodeEdges>,
}

impl IndexedGraph {
    fn new(hash: BlobHash, document: RichGraph) -> Self {
        let indexes: HashMap<_, _> = document.nodes.iter().map(|node| node.id.clone()).zip(0..).collect();
        let definitions = definitions(&document.nodes);
        let mut surest_first: Vec<_> = document.edges.iter().enumerate().collect();
        surest_first.sort_by_key(|(_, edge)| Reverse(edge.confidence));
        let mut edges = vec![NodeEdges::default(); document.nodes.len()];
        for (index, edge) in surest_first {
            if let Some(&callee) = indexes.get(&edge.to) {
                edges[definitions[callee]].incoming.push(index);
            }
            if let Some(&caller) = indexes.get(&edge.from) {
                edges[definitions[caller]].outgoing.push(index);
            }
        }
        Self { document, hash, indexes, definitions, edges }
    }

    fn node(&self, id: &str) -> Option<&Node> {
        self.document.nodes.get(*self.indexes.get(id)?)
    }

    /// Where a call of this node goes on in the file.
    fn definition(&self, id: &str) -> Option<&Node> {
        self.document.nodes.get(self.definitions[*self.indexes.get(id)?])
    }

    fn edges_of(&self, id: &str, direction: Direction) -> impl ExactSizeIterator<Item = &Edge> + use<'_> {
        let indexes: &[usize] = match (self.indexes.get(id), direction) {
            (Some(&node), Direction::Callers) => &self.edges[self.definitions[node]].incoming,
            (Some(&node), Direction::Callees) => &self.edges[self.definitions[node]].outgoing,
            (None, _) => &[],
        };
        indexes.iter().map(|&index| &self.document.edges[index])
    }

    pub fn filter_edges<'a>(&'a self, filter: &'a EdgeFilter) -> impl Iterator<Item = &'a Edge> {
        let candidates: Box<dyn Iterator<Item = &Edge>> = match (&filter.from, &filter.to) {
            (Some(from), _) => Box::new(self.edges_of(from, Direction::Callees)),
            (None, Some(to)) => Box::new(self.edges_of(to, Direction::Callers)),
            (None, None) => Box::new(self.document.edges.iter()),
        };
        let defining_id = |id: &str| self.definition(id).map(|node| &node.id);
        candidates.filter(move |edge| {
            filter.to.as_ref().is_none_or(|to| defining_id(&edge.to) == defining_id(to))
                && filter.kind.is_none_or(|kind| edge.kind == kind)
                && is_sure_enough(edge, filter.min_confidence)
        })
    }

    pub fn with_names(&self, edge: &Edge) -> NamedEdge {
        let name = |id: &str| self.node(id).map_or(id, |node| &node.display).to_owned();
        NamedEdge { caller: name(&edge.from), callee: name(&edge.to), edge: edge.clone() }
    }

    pub fn symbol(&self, id: &str) -> Option<Symbol> {
        self.node(id).map(|node| self.describe(node))
    }

    fn describe(&self, node: &Node) -> Symbol {
        Symbol {
            graph_hash: self.hash,
            node: node.clone(),
            callers: self.edges_of(&node.id, Direction::Callers).len(),
            callees: self.edges_of(&node.id, Direction::Callees).len(),
            roots: self.document.roots.iter().filter(|root| root.id == node.id).cloned().collect(),
        }
    }

    /// `main`, or else the named function that calls the most others.
    fn starting_point(&self) -> Option<&Node> {
        let main = self.document.roots.iter().find(|root| root.reason == EdgeReason::Main);
        if let Some(node) = main.and_then(|root| self.node(&root.id)) {
            return Some(node);
        }
        self.document.nodes.iter().max_by_key(|node| {
            let callees = self.edges_of(&node.id, Direction::Callees).len();
            (node.kind == NodeKind::Function, node.symbol.is_some(), callees)
        })
    }

    /// The callers and callees of one node, in columns by their distance. `None` if there is no such node.
    pub fn around(&self, query: &AroundQuery) -> Option<Surroundings> {
        let focus = match &query.symbol {
            Some(id) => self.definition(id)?,
            None => self.starting_point()?,
        };
        let mut layout = Layout {
            graph: self,
            min_confidence: query.min_confidence,
            distances: BTreeMap::from([(focus.id.as_str(), 0)]),
            columns: vec![Column { distance: 0, nodes: vec![focus.clone()], omitted: 0 }],
            edges: Vec::new(),
        };
        let depth = query.depth.unwrap_or(1).clamp(1, MAX_DEPTH);
        for direction in [Direction::Callees, Direction::Callers] {
            let mut column = vec![focus];
            for steps in 1..=i16::from(depth) {
                column = layout.add_column(&column, direction, steps);
            }
        }
        layout.columns.sort_by_key(|column| column.distance);
        Some(Surroundings { focus: self.describe(focus), columns: layout.columns, edges: layout.edges })
    }
}

fn definitions(nodes: &[Node]) -> Vec<usize> {
    let mut functions = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        if let (NodeKind::Function, Some(name)) = (node.kind, &node.symbol) {
            functions.insert(name, index);
        }
    }
    let definition = |(index, node): (usize, &Node)| match (node.kind, &node.symbol) {
        (NodeKind::Import, Some(name)) => functions.get(name).copied().unwrap_or(index),
        _ => index,
    };
    nodes.iter().enumerate().map(definition).collect()
}

fn is_sure_enough(edge: &Edge, min_confidence: Option<Score>) -> bool {
    min_confidence.is_none_or(|least| edge.confidence >= least)
}

/// The columns around a node, while they are being filled.
struct Layout<'a> {
    graph: &'a IndexedGraph,
    min_confidence: Option<Score>,
    /// The column of each node that has one, by its id.
    distances: BTreeMap<&'a str, i16>,
    columns: Vec<Column>,
    edges: Vec<Edge>,
}

impl<'a> Layout<'a> {
    /// Adds the neighbours of the `previous` column, and returns them.
    fn add_column(&mut self, previous: &[&'a Node], direction: Direction, steps: i16) -> Vec<&'a Node> {
        let graph = self.graph;
        let distance = match direction {
            Direction::Callers => -steps,
            Direction::Callees => steps,
        };
        let mut column = Vec::new();
        let mut omitted = BTreeSet::new();
        for edge in previous.iter().flat_map(|node| graph.edges_of(&node.id, direction)) {
            if !is_sure_enough(edge, self.min_confidence) {
                continue;
            }
            let far_end = match direction {
                Direction::Callers => &edge.from,
                Direction::Callees => &edge.to,
            };
            let Some(node) = graph.definition(far_end) else { continue };
            if !self.distances.contains_key(node.id.as_str()) {
                if column.len() == MAX_COLUMN {
                    omitted.insert(&node.id);
                    continue;
                }
                self.distances.insert(&node.id, distance);
                column.push(node);
            }
            if self.distances[node.id.as_str()] == distance {
                let callee = graph.definition(&edge.to).map_or(&edge.to, |callee| &callee.id);
                self.edges.push(Edge { to: callee.clone(), ..edge.clone() });
            }
        }
        if !column.is_empty() {
            let nodes = column.iter().map(|&node| node.clone()).collect();
            self.columns.push(Column { distance, nodes, omitted: omitted.len() });
        }
        column
    }
}
