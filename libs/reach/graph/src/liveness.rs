//! Finds what a program's roots reach.
//!
//! The search runs twice. The first follows only resolved edges, and proves what it reaches. The second follows every
//! edge, and whatever it does not reach is dead. Both are breadth first, so each path is a shortest one.

use crate::edge::Edge;
use std::collections::VecDeque;

/// A node of one file. A file's first nodes are its functions, and an analyser may add others, such as data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId {
    pub file: usize,
    pub node: u32,
}

/// The files of one process, with their imports bound.
pub trait LinkedFiles {
    fn file_count(&self) -> usize;
    fn node_count(&self, file: usize) -> usize;
    /// An edge leads to a node of the same file. The numbers from `node_count` on stand for the file's imports.
    fn edges_of(&self, node: NodeId) -> &[Edge];
    /// The definitions that an import may be bound to. A proof follows only the first.
    fn definitions_of(&self, file: usize, import: usize) -> &[NodeId];
    /// No proof leads into a file that only may be loaded.
    fn is_surely_loaded(&self, file: usize) -> bool;
}

/// A root, or an edge that no file holds, such as a look-up by name.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// `None` for a root.
    pub from: Option<NodeId>,
    /// The file of the node that `edge` leads to.
    pub file: usize,
    pub edge: Edge,
}

impl Link {
    pub fn root(file: usize, edge: Edge) -> Self {
        Self { from: None, file, edge }
    }
}

/// Whether the process is known to start. Nothing is proven of one that only may.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Certain,
    Possible,
}

/// How a node was first reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Visit {
    /// It was reached by resolved edges alone.
    pub is_proven: bool,
    pub depth: u32,
    /// `None` for a root.
    pub from: Option<NodeId>,
    pub edge: Edge,
}

impl Visit {
    /// A proven visit is better than any other, and then a shorter path is.
    pub fn is_better_than(&self, other: &Self) -> bool {
        if self.is_proven == other.is_proven { self.depth < other.depth } else { self.is_proven }
    }
}

/// For each file, the visit of each of its nodes. A dead node has none.
pub type Visits = Vec<Vec<Option<Visit>>>;

/// Of two equally short paths, the one from the root that comes first in `links` is kept.
pub fn search(files: &impl LinkedFiles, links: impl IntoIterator<Item = Link>, start: Start) -> Visits {
    let (mut extra_edges, roots): (Vec<Link>, Vec<Link>) = links.into_iter().partition(|link| link.from.is_some());
    extra_edges.sort_by_key(|link| link.from);
    let visits = (0..files.file_count()).map(|file| vec![None; files.node_count(file)]).collect();
    let mut search = Search { files, extra_edges: &extra_edges, visits, queue: VecDeque::new(), is_proving: true };
    if start == Start::Certain {
        search.add_roots(&roots);
        let proven = search.run();
        search.queue.extend(proven);
    }
    search.is_proving = false;
    search.run();
    // Blanket roots come last, so that a function has a chain of callers to show wherever there is one.
    search.add_roots(roots.iter().filter(|root| !root.edge.kind.is_blanket_root()));
    search.run();
    search.add_roots(roots.iter().filter(|root| root.edge.kind.is_blanket_root()));
    search.run();
    search.visits
}

#[derive(Clone, Copy)]
struct Reached {
    node: NodeId,
    depth: u32,
}

struct Search<'a, F> {
    files: &'a F,
    /// Sorted by the node that they start from.
    extra_edges: &'a [Link],
    visits: Visits,
    queue: VecDeque<Reached>,
    is_proving: bool,
}

impl<F: LinkedFiles> Search<'_, F> {
    fn add_roots<'r>(&mut self, roots: impl IntoIterator<Item = &'r Link>) {
        for root in roots {
            self.follow(None, root.file, root.edge);
        }
    }

    /// Empties the queue, and returns the nodes in the order in which it expanded them.
    fn run(&mut self) -> Vec<Reached> {
        let mut expanded = Vec::new();
        while let Some(caller) = self.queue.pop_front() {
            for &edge in self.files.edges_of(caller.node) {
                self.follow(Some(caller), caller.node.file, edge);
            }
            let first = self.extra_edges.partition_point(|link| link.from < Some(caller.node));
            for link in self.extra_edges[first..].iter().take_while(|link| link.from == Some(caller.node)) {
                self.follow(Some(caller), link.file, link.edge);
            }
            expanded.push(caller);
        }
        expanded
    }

    /// `edge` leads to a node or an import of `file`.
    fn follow(&mut self, caller: Option<Reached>, file: usize, edge: Edge) {
        if self.is_proving && !edge.kind.is_resolved() {
            return;
        }
        let Some(import) = (edge.to as usize).checked_sub(self.visits[file].len()) else {
            self.visit(caller, NodeId { file, node: edge.to }, edge);
            return;
        };
        for &definition in self.files.definitions_of(file, import) {
            self.visit(caller, definition, edge);
            if self.is_proving {
                break;
            }
        }
    }

    fn visit(&mut self, caller: Option<Reached>, node: NodeId, edge: Edge) {
        if self.is_proving && !self.files.is_surely_loaded(node.file) {
            return;
        }
        if let Some(visit @ None) = self.visits[node.file].get_mut(node.node as usize) {
            let depth = caller.map_or(0, |caller| caller.depth + 1);
            *visit = Some(Visit { is_proven: self.is_proving, depth, from: caller.map(|caller| caller.node), edge });
            self.queue.push_back(Reached { node, depth });
        }
    }
}
