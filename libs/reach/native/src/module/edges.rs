//! Connects a file's functions, data and imports.

use super::address_index::AddressIndex;
use super::data_edges::objects;
use super::flow::Flow;
use super::inlining::StringUse;
use super::recover::Code;
use super::requests::Watched;
use super::stubs::Stubs;
use super::{Module, Request, inlining};
use crate::decode::Event;
use crate::format::{Layout, Pointee, Unreadable};
use crate::runtime::glibc_request;
use proofline_callgraph::{Edge, EdgeKind, Functions};
use std::collections::HashSet;
use std::ops::Range;

const MAX_EDGES: usize = 16 << 20;
const MAX_WORD: usize = 200;
/// A function's address may be given as that of the instruction after a leading no-op.
const ENTRY_SLACK: u64 = 4;

pub(super) struct Builder<'a> {
    pub layout: &'a Layout<'a>,
    pub code: &'a Code,
    pub module: Module,
    pub watched: Watched,
    pub is_go: bool,
    pub is_libc: bool,
    /// The edges of the node being connected.
    pub pending: Vec<Edge>,
    pub stubs: &'a Stubs,
    /// Where each function starts, apart from the rest for a quick search.
    pub starts: AddressIndex,
    pub objects: Vec<Range<u64>>,
    /// For each pointer, whether some node accounts for it. The data node takes the rest.
    pub claimed: Vec<bool>,
    pub words: HashSet<&'a str>,
    pub strings: Vec<StringUse>,
}

pub(super) fn connect<'a>(
    layout: &'a Layout<'a>,
    stubs: &'a Stubs,
    code: &'a Code,
    mut functions: Functions,
    described: &[u64],
) -> Result<Module, Unreadable> {
    functions.origin = code.pieces.first().map_or(0, |piece| piece.range.start);
    if code.pieces.last().is_some_and(|piece| piece.range.end - functions.origin > u32::MAX.into()) {
        return Err(Unreadable::Limit("the span of code"));
    }
    let defines = |name| layout.exports.iter().any(|export| export.name == name);
    let mut builder = Builder {
        layout,
        code,
        watched: Watched::new(layout),
        is_go: functions.runtime_table.is_some(),
        is_libc: defines("__libc_start_main") && defines("execve"),
        module: Module {
            header: layout.header.clone(),
            imports: layout.imports.clone(),
            functions,
            ..Module::default()
        },
        pending: Vec::new(),
        stubs,
        starts: AddressIndex::new(code.pieces.iter().map(|piece| piece.range.start).collect()),
        objects: objects(layout, code),
        claimed: vec![false; layout.pointers.len()],
        words: HashSet::new(),
        strings: Vec::new(),
    };
    let flow = Flow::new(layout, stubs, &code.events, &code.pieces);
    let mut unwinds = layout.unwinds.clone();
    unwinds.sort_unstable();
    for (index, piece) in code.pieces.iter().enumerate() {
        builder.function(index as u32, piece, &flow, &unwinds);
        builder.finish_node(index as u32);
        if builder.module.edges.len() > MAX_EDGES {
            return Err(Unreadable::Limit("edges"));
        }
    }
    builder.data();
    builder.cover_targets();
    builder.names();
    builder.roots();
    builder.commands();
    let Builder { mut module, words, strings, is_go, .. } = builder;
    module.words = words
        .into_iter()
        .filter(|word| !module.defines(word) || module.header.needed.is_empty())
        .map(str::to_owned)
        .collect();
    module.words.sort_unstable();
    if !is_go {
        module.hosts = inlining::hosts(layout, &module, strings, described);
    }
    // It stays in memory with every other file of the closure.
    module.edges.shrink_to_fit();
    module.functions.text.shrink_to_fit();
    Ok(module)
}

impl<'a> Builder<'a> {
    pub fn data_node(&self) -> u32 {
        self.starts.len() as u32
    }

    pub fn function_at(&self, address: u64) -> Option<u32> {
        let index = self.starts.up_to(address).checked_sub(1)?;
        if address < self.code.pieces[index].range.end { Some(index as u32) } else { None }
    }

    /// The function or import that a pointer leads to.
    pub fn node(&self, mut pointee: Pointee) -> Option<u32> {
        if let Pointee::Address(address) = pointee
            && let Some(slot) = self.stubs.slot(self.layout, address)
            && let Some(behind_stub) = self.stubs.pointee(self.layout, slot)
        {
            pointee = behind_stub;
        }
        match pointee {
            Pointee::Import(index) => Some(self.data_node() + 1 + self.objects.len() as u32 + index),
            Pointee::Address(address) => self.function_at(address),
        }
    }

    pub fn pointers_in(&self, range: &Range<u64>) -> Range<usize> {
        let before = |address: u64| self.layout.pointers.partition_point(|pointer| pointer.at < address);
        before(range.start)..before(range.end)
    }

    /// The pointer in a slot, which from now on counts only where code that uses the slot is live.
    pub fn claim(&mut self, slot: u64) -> Option<Pointee> {
        if !self.layout.is_slot(slot) {
            return None;
        }
        let index = self.stubs.pointer(slot)?;
        self.claimed[index] = true;
        Some(self.layout.pointers[index].pointee)
    }

    /// Whether a number that only may be a pointer is worth treating as one.
    pub fn may_be_entry(&self, address: u64) -> bool {
        if self.layout.is_stub(address) {
            return true;
        }
        if !self.code.instructions.contains(address) {
            return false;
        }
        let Some(function) = self.function_at(address) else { return false };
        let piece = &self.code.pieces[function as usize];
        let is_named = || self.layout.symbols.binary_search_by_key(&address, |symbol| symbol.address).is_ok();
        !piece.recorded || address - piece.range.start <= ENTRY_SLACK || is_named()
    }

    pub fn edge(&self, from: u32, to: u32, kind: EdgeKind, site: Option<u64>) -> Edge {
        let mut edge = Edge::unplaced(to, kind);
        let (Some(site), Some(&start)) = (site, self.starts.get(from as usize)) else { return edge };
        edge.site = site.saturating_sub(start) as u32;
        // Only what may be part of a proof is shown as an instruction.
        if kind.is_resolved()
            && let Some(bytes) = self.layout.memory.from(site)
        {
            for (kept, byte) in edge.code.iter_mut().zip(bytes) {
                *kept = *byte;
            }
        }
        edge
    }

    /// Adds an edge to what a pointer leads to. If that is no function or import, it may be a string.
    pub fn link(&mut self, from: u32, mut pointee: Pointee, kind: EdgeKind, event: Option<&Event>) {
        if let Pointee::Address(address) = pointee
            && let Some(slot) = self.stubs.slot(self.layout, address)
            && let Some(behind_stub) = self.claim(slot)
        {
            pointee = behind_stub;
        }
        match (self.node(pointee), pointee) {
            (Some(to), _) => {
                let edge = self.edge(from, to, kind, event.map(|event| event.site));
                self.pending.push(edge);
                let call = event.filter(|event| event.kind.is_call_or_jump());
                self.model(from, edge, pointee, call);
            }
            (None, Pointee::Address(address)) => self.string(from, address),
            (None, Pointee::Import(_)) => {}
        }
    }

    pub fn string(&mut self, from: u32, address: u64) {
        if self.is_go {
            return;
        }
        let Some(text) = self.layout.memory.string(address).filter(|text| text.len() > 1) else { return };
        let is_source_file = [".c", ".h", ".cc", ".cpp", ".rs"].iter().any(|ending| text.ends_with(ending));
        if from < self.data_node() && !is_source_file && self.layout.memory.is_constant(address) {
            self.strings.push(StringUse { function: from, address });
        }
        let is_word = |word: &str| {
            (2..=MAX_WORD).contains(&word.len())
                && word.bytes().all(|b| b.is_ascii_alphanumeric() || b"/._+-%".contains(&b))
        };
        // Of a sentence or a command line, only the paths and a first word that options follow.
        let is_command = || text.contains(" -") || text.contains(" %s");
        for (index, part) in text.split([' ', '=', ':', ';']).enumerate() {
            let is_wanted = part.len() == text.len() || part.starts_with('/') || (index == 0 && is_command());
            if is_wanted && is_word(part) {
                self.words.insert(part);
            }
        }
        let may_hold_glibc = self.is_libc || self.layout.header.needed.is_empty();
        if may_hold_glibc && let Some(service) = glibc_request(text) {
            let edge = Edge::unplaced(from, EdgeKind::Loader);
            let argument = Some(text.to_owned());
            self.module.requests.push(Request { from, edge, service, callee: "dlopen".to_owned(), argument });
        }
    }

    /// Keeps the surest and earliest edge to each node.
    pub fn finish_node(&mut self, node: u32) {
        self.pending.retain(|edge| edge.to != node);
        // The three fields are packed into one number, which is compared with no branch.
        self.pending
            .sort_unstable_by_key(|edge| u128::from(edge.to) << 64 | (edge.kind as u128) << 32 | u128::from(edge.site));
        self.pending.dedup_by_key(|edge| edge.to);
        self.module.edges.append(&mut self.pending);
        self.module.edge_ends.push(self.module.edges.len() as u32);
    }
}
