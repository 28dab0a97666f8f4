//! Submitted graphs, read once and kept with each node's callers and callees.

use super::memo::Memo;
use crate::commands::binary::store::Submission;
use crate::site::Site;
use anyhow::Result;
use proofline_schemas::BlobHash;
use proofline_schemas::richgraph::{Edge, Node, NodeKind, RichGraph};
use std::collections::HashMap;
use std::sync::Arc;

/// That of libcrypto takes about 60 MB.
const KEPT_GRAPHS: usize = 4;

#[derive(Default)]
pub struct Graphs(Memo<BlobHash, Graph, KEPT_GRAPHS>);

pub struct Graph {
    pub document: RichGraph,
    places: HashMap<String, usize>,
    /// For each node, its own place. For an import that the file itself defines, as libcrypto's are, that function's.
    definitions: Vec<usize>,
    /// For each node, the places of the edges into it and of those out of it. The surest are first.
    edges: Vec<[Vec<usize>; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Callers,
    Callees,
}

impl Direction {
    pub fn far_end(self, edge: &Edge) -> &str {
        if self == Self::Callers { &edge.from } else { &edge.to }
    }
}

impl Graphs {
    /// A submission stands for the right to read its graph.
    pub fn of(&self, site: &Site, submission: &Submission) -> Result<Arc<Graph>> {
        self.0.try_get(submission.graph_hash, || Ok(Graph::new(serde_json::from_slice(&submission.graph(site)?)?)))
    }
}

impl Graph {
    fn new(document: RichGraph) -> Self {
        let places: HashMap<_, _> = document.nodes.iter().map(|node| node.id.clone()).zip(0..).collect();
        let of_kind = |kind| document.nodes.iter().zip(0..).filter(move |(node, _)| node.kind == kind);
        let functions: HashMap<_, _> =
            of_kind(NodeKind::Function).filter_map(|(node, place)| Some((node.symbol.as_ref()?, place))).collect();
        let mut definitions: Vec<usize> = (0..document.nodes.len()).collect();
        for (import, place) in of_kind(NodeKind::Import) {
            definitions[place] = import.symbol.as_ref().and_then(|name| functions.get(name)).copied().unwrap_or(place);
        }
        let mut edges = vec![[Vec::new(), Vec::new()]; document.nodes.len()];
        let mut surest: Vec<_> = document.edges.iter().enumerate().collect();
        surest.sort_by_key(|(_, edge)| std::cmp::Reverse(edge.confidence));
        for (place, edge) in surest {
            for (direction, near_end) in [(Direction::Callers, &edge.to), (Direction::Callees, &edge.from)] {
                places.get(near_end).inspect(|node| edges[definitions[**node]][direction as usize].push(place));
            }
        }
        Self { document, places, definitions, edges }
    }

    pub fn node(&self, id: &str) -> Option<&Node> {
        self.document.nodes.get(*self.places.get(id)?)
    }

    /// Where a call of this node goes on in the file.
    pub fn definition(&self, id: &str) -> Option<&Node> {
        self.document.nodes.get(self.definitions[*self.places.get(id)?])
    }

    pub fn edges(&self, id: &str, direction: Direction) -> impl ExactSizeIterator<Item = &Edge> + use<'_> {
        let places =
            self.places.get(id).map_or(&[][..], |node| &self.edges[self.definitions[*node]][direction as usize]);
        places.iter().map(|place| &self.document.edges[*place])
    }
}
