//! Fills a call graph one function and one edge at a time.

use crate::edge::{Edge, EdgeKind};
use crate::functions::{Function, Functions, Name};
use crate::graph::{CallGraph, FileDescription, FileGraph};
use crate::liveness::{self, Link, LinkedFiles, NodeId, Start};
use proofline_schemas::reach::LoadState;
use std::ops::Range;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileId {
    index: usize,
}

/// For an analyser that resolves each call itself. The crate's front page has an example.
///
/// A function that no root reaches is ruled out. So an analyser must add an edge for every call that *may* happen, and
/// give it a kind that is not [resolved](EdgeKind::is_resolved), such as [`EdgeKind::AddressTaken`], where it is
/// unsure.
/// The same calls in the same order give the same bytes.
#[derive(Default)]
pub struct CallGraphBuilder {
    files: Vec<File>,
    links: Vec<Link>,
}

struct File {
    description: FileDescription,
    functions: Functions,
}

impl CallGraphBuilder {
    /// Each path may be added only once.
    pub fn add_file(&mut self, description: FileDescription) -> FileId {
        self.files.push(File { description, functions: Functions::default() });
        FileId { index: self.files.len() - 1 }
    }

    /// `bytes` says where the function is in its file. A file's functions must be added in the order of their starts.
    pub fn add_function(&mut self, file: FileId, name: &str, bytes: Range<u32>) -> NodeId {
        let functions = &mut self.files[file.index].functions;
        let function = functions.list.len() as u32;
        functions.list.push(Function { offset: bytes.start, size: bytes.len() as u32, recorded: true });
        let text = functions.intern(name);
        functions.names.push(Name { text, function, inlined: false });
        NodeId { file: file.index, node: function }
    }

    /// Adds a function that runs with no caller, such as a main program or a module's top level.
    pub fn add_root(&mut self, function: NodeId, kind: EdgeKind) {
        self.links.push(Link::root(function.file, Edge::unplaced(function.node, kind)));
    }

    /// The two functions may be in different files.
    pub fn add_edge(&mut self, caller: NodeId, callee: NodeId, kind: EdgeKind) {
        self.links.push(Link { from: Some(caller), file: callee.file, edge: Edge::unplaced(callee.node, kind) });
    }

    /// Searches from the roots, and keeps each live function's shortest path.
    pub fn finish(self) -> CallGraph {
        let visits = liveness::search(&Files { files: &self.files }, self.links, Start::Certain);
        let mut files = Vec::new();
        for (File { description, functions }, visits) in self.files.into_iter().zip(visits) {
            files.push(FileGraph::new(description, functions, &visits));
        }
        CallGraph::new(files)
    }
}

/// The builder keeps every edge as a link, so its files have no edges or imports of their own.
struct Files<'a> {
    files: &'a [File],
}

impl LinkedFiles for Files<'_> {
    fn file_count(&self) -> usize {
        self.files.len()
    }

    fn node_count(&self, file: usize) -> usize {
        self.files[file].functions.list.len()
    }

    fn edges_of(&self, _: NodeId) -> &[Edge] {
        &[]
    }

    fn definitions_of(&self, _: usize, _: usize) -> &[NodeId] {
        &[]
    }

    fn is_surely_loaded(&self, file: usize) -> bool {
        self.files[file].description.state == LoadState::Loaded
    }
}
