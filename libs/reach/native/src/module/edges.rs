//! Connects a file's functions, data and imports.

use super::address_index::AddressIndex;
use super::flow::{Ending, Flow, Tail};
use super::inlining::StringUse;
use super::recover::{Code, Piece, within};
use super::requests::Watched;
use super::stubs::Stubs;
use super::{CallSites, Module, Request, inlining};
use crate::decode::{Event, Kind, arm64};
use crate::format::{Layout, Pointee, Pointer, Unreadable, Unwind, read_u32, read_u64};
use crate::runtime::{Service, glibc_request};
use proofline_callgraph::{Arch, Edge, EdgeKind, Function, Functions};
use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

const MAX_EDGES: usize = 16 << 20;
const MAX_WORD: usize = 200;
/// A function's address may be given as that of the instruction after a leading no-op.
const ENTRY_SLACK: u64 = 4;

/// How far a function's instructions are believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Decoding {
    Sure,
    /// Some of it does not decode, so it may be data, and the instructions that it seems to hold prove nothing.
    MayBeData,
}

pub(super) struct Builder<'a> {
    pub layout: &'a Layout<'a>,
    pub code: &'a Code,
    pub module: Module,
    pub watched: Watched,
    pub is_go: bool,
    pub is_libc: bool,
    /// The edges of the node being connected.
    pub pending: Vec<Edge>,
    stubs: &'a Stubs,
    /// Where each function starts, apart from the rest for a quick search.
    pub starts: AddressIndex,
    pub objects: Vec<Range<u64>>,
    /// For each pointer, whether some node accounts for it. The data node takes the rest.
    claimed: Vec<bool>,
    pub words: HashSet<&'a str>,
    pub strings: Vec<StringUse>,
}

/// Exported data objects that nothing in the file refers to except through their symbols.
fn objects(layout: &Layout, code: &Code) -> Vec<Range<u64>> {
    let sized = layout.exports.iter().filter(|export| export.object_size > 0 && !layout.is_code(export.address));
    let mut objects: Vec<_> =
        sized.map(|export| export.address..export.address.saturating_add(export.object_size)).collect();
    objects.sort_unstable_by_key(|range| (range.start, range.end));
    objects.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    let mut is_apart = vec![true; objects.len()];
    let from_code = code
        .events
        .iter()
        .filter(|event| matches!(event.kind, Kind::Take | Kind::Load | Kind::Number))
        .map(|event| event.target);
    for address in from_code.chain(layout.pointed_addresses()) {
        let index = objects.partition_point(|object| object.end <= address);
        if objects.get(index).is_some_and(|object| object.start <= address) {
            is_apart[index] = false;
        }
    }
    objects.into_iter().zip(is_apart).filter(|(_, is_apart)| *is_apart).map(|(object, _)| object).collect()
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

    fn pointers_in(&self, range: &Range<u64>) -> Range<usize> {
        let before = |address: u64| self.layout.pointers.partition_point(|pointer| pointer.at < address);
        before(range.start)..before(range.end)
    }

    /// The pointer in a slot, which from now on counts only where code that uses the slot is live.
    fn claim(&mut self, slot: u64) -> Option<Pointee> {
        if !self.layout.is_slot(slot) {
            return None;
        }
        let index = self.stubs.pointer(slot)?;
        self.claimed[index] = true;
        Some(self.layout.pointers[index].pointee)
    }

    /// Whether a number that only may be a pointer is worth treating as one.
    fn may_be_entry(&self, address: u64) -> bool {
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

    fn edge(&self, from: u32, to: u32, kind: EdgeKind, site: Option<u64>) -> Edge {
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
    fn link(&mut self, from: u32, mut pointee: Pointee, kind: EdgeKind, event: Option<&Event>) {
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

    fn string(&mut self, from: u32, address: u64) {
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

    fn function(&mut self, index: u32, piece: &Piece, flow: &Flow, unwinds: &[Unwind]) {
        let events = &self.code.events[piece.events.clone()];
        let is_code = piece.recorded || events.iter().all(|event| event.kind != Kind::Invalid);
        let decoding = if is_code { Decoding::Sure } else { Decoding::MayBeData };
        let mut sites = CallSites::default();
        for event in events {
            let has_target = self.connect_event(index, piece, event, decoding);
            if event.kind.is_call() {
                sites.all += 1;
                if !has_target {
                    sites.unresolved += 1;
                }
            }
        }
        let first_unwind = unwinds.partition_point(|unwind| unwind.from < piece.range.start);
        for unwind in unwinds[first_unwind..].iter().take_while(|unwind| piece.range.contains(&unwind.from)) {
            self.link(index, Pointee::Address(unwind.to), EdgeKind::Unwind, None);
        }
        let mut end = piece.range.end;
        if !self.layout.is_stub(piece.range.start) {
            self.hidden_targets(index, piece, events);
            end = self.fall_through(index, piece, flow, decoding);
        }
        self.module.functions.list.push(Function {
            offset: (piece.range.start - self.module.functions.origin) as u32,
            size: (end - piece.range.start) as u32,
            recorded: piece.recorded,
        });
        self.module.sites.push(sites);
    }

    /// Adds what follows from one instruction. Returns false for a call or jump whose target is not known.
    #[inline]
    fn connect_event(&mut self, index: u32, piece: &Piece, event: &Event, decoding: Decoding) -> bool {
        let target = Pointee::Address(event.target);
        let leads_out = !piece.range.contains(&event.target);
        let call_kind = match decoding {
            Decoding::Sure if event.kind.is_call() => EdgeKind::Call,
            Decoding::Sure => EdgeKind::TailCall,
            Decoding::MayBeData => EdgeKind::AddressTaken,
        };
        match event.kind {
            Kind::Call | Kind::Jump | Kind::Branch if leads_out => self.link(index, target, call_kind, Some(event)),
            Kind::CallSlot | Kind::JumpSlot => {
                let Some(pointee) = self.claim(event.target) else { return false };
                self.link(index, pointee, call_kind, Some(event));
            }
            Kind::CallIndirect => {
                if !self.layout.is_code(event.target) {
                    return false;
                }
                self.link(index, target, call_kind, Some(event));
            }
            Kind::Take | Kind::Load | Kind::Number if self.layout.is_slot(event.target) => {
                // A load that only feeds a call is that call, whose arguments are read.
                let same_instruction = within(&self.code.events[piece.events.clone()], &(event.site..event.site + 1));
                let feeds_call =
                    same_instruction.iter().any(|other| matches!(other.kind, Kind::CallSlot | Kind::JumpSlot));
                if !feeds_call && let Some(pointee) = self.claim(event.target) {
                    self.link(index, pointee, EdgeKind::AddressTaken, Some(event));
                }
            }
            Kind::Take if leads_out => self.link(index, target, EdgeKind::AddressTaken, Some(event)),
            Kind::Number if self.code.instructions.contains(event.target) || !self.layout.is_code(event.target) => {
                self.link(index, target, EdgeKind::AddressTaken, Some(event));
            }
            Kind::Case if leads_out => self.link(index, target, EdgeKind::JumpTable, Some(event)),
            Kind::Execve if !self.is_libc => {
                let edge = self.edge(index, index, EdgeKind::Call, Some(event.site));
                self.module.requests.push(Request {
                    from: index,
                    edge,
                    service: Service::ExecSearch,
                    callee: "execve".to_owned(),
                    argument: None,
                });
            }
            _ => {}
        }
        true
    }

    /// Addresses that are computed in ways which the decoder does not follow.
    fn hidden_targets(&mut self, index: u32, piece: &Piece, events: &[Event]) {
        let has = |kind| events.iter().any(|event| event.kind == kind);
        let takes_code = || events.iter().any(|event| event.kind == Kind::Take && self.layout.is_code(event.target));
        let mut range = piece.range.clone();
        if !piece.recorded && has(Kind::JumpIndirect) && (takes_code() || !self.layout.unmarked_offsets.is_empty()) {
            // A jump to a label plus an offset may land in any of the pieces that the function was cut into.
            let pieces = &self.code.pieces;
            let run = pieces.partition_point(|other| other.range.start < piece.run)
                ..pieces.partition_point(|other| other.run <= piece.run);
            range = piece.run..pieces[..run.end].last().map_or(range.end, |last| last.range.end);
            self.pending.extend(run.map(|other| Edge::unplaced(other as u32, EdgeKind::JumpTable)));
        }
        if self.layout.header.arch == Arch::Arm64 && !self.is_go {
            self.guessed_targets(index, range);
        }
    }

    /// Links a function to every address that some arm64 code may form from a page and an offset.
    fn guessed_targets(&mut self, index: u32, code: Range<u64>) {
        let layout = self.layout;
        let stubs = self.stubs;
        let guesses = arm64::guesses(layout, code);
        for address in guesses.addresses.into_iter().filter(|&address| !stubs.owns(layout, address)) {
            if let Some(pointee) = self.claim(address) {
                self.link(index, pointee, EdgeKind::AddressTaken, None);
            } else if self.may_be_entry(address) {
                self.link(index, Pointee::Address(address), EdgeKind::AddressTaken, None);
            }
        }
        for page in guesses.unused_pages.into_iter().map(|page| page..page.saturating_add(arm64::PAGE)) {
            for &Pointer { at, pointee } in &layout.pointers[self.pointers_in(&page)] {
                if layout.is_slot(at) && !stubs.owns(layout, at) {
                    self.link(index, pointee, EdgeKind::AddressTaken, None);
                }
            }
            let first = self.starts.partition_point(|&start| start < page.start);
            let code = self.code;
            for piece in code.pieces[first..].iter().take_while(|piece| piece.range.start < page.end) {
                self.link(index, Pointee::Address(piece.range.start), EdgeKind::AddressTaken, None);
            }
        }
    }

    /// Links a function to the next one if it may run on into it. Returns the function's end, which takes in the
    /// padding after it if that may run.
    fn fall_through(&mut self, index: u32, piece: &Piece, flow: &Flow, decoding: Decoding) -> u64 {
        let Tail { ending, padding_start } = flow.tail(piece);
        let is_only_padding = piece.recorded && padding_start == piece.range.start;
        let mut kind = match ending {
            Ending::Call(call) if flow.returns(&call) => EdgeKind::MayFallThrough,
            // Compilers end a function in mid-air where its behaviour is undefined.
            Ending::RunsOn if is_only_padding || decoding == Decoding::MayBeData || self.is_go => {
                EdgeKind::MayFallThrough
            }
            Ending::RunsOn => EdgeKind::FallThrough,
            // A jump into the padding slides on into the next function.
            _ if (padding_start..piece.range.end).any(|address| self.code.joins.contains(address)) => {
                EdgeKind::MayFallThrough
            }
            _ if piece.recorded => return piece.range.end,
            _ => return padding_start,
        };
        let section = self.layout.code.iter().find(|section| section.contains(&piece.range.start));
        let section_end = section.map_or(0, |section| section.end);
        match self.starts.get(index as usize + 1) {
            Some(&next) if next <= section_end => {
                // Across padding, it is more likely that the compiler knew the end could not be reached.
                if piece.recorded && next != padding_start {
                    kind = EdgeKind::MayFallThrough;
                }
                self.pending.push(Edge::unplaced(index + 1, kind));
                next.max(piece.range.end)
            }
            _ => section_end.max(piece.range.end),
        }
    }

    /// Keeps the surest and earliest edge to each node.
    fn finish_node(&mut self, node: u32) {
        self.pending.retain(|edge| edge.to != node);
        // The three fields are packed into one number, which is compared with no branch.
        self.pending
            .sort_unstable_by_key(|edge| u128::from(edge.to) << 64 | (edge.kind as u128) << 32 | u128::from(edge.site));
        self.pending.dedup_by_key(|edge| edge.to);
        self.module.edges.append(&mut self.pending);
        self.module.edge_ends.push(self.module.edges.len() as u32);
    }

    /// Connects the data node, and then each data object.
    fn data(&mut self) {
        let layout = self.layout;
        let data = self.data_node();
        let pointers_of_objects: Vec<_> = self.objects.iter().map(|object| self.pointers_in(object)).collect();
        for pointers in &pointers_of_objects {
            self.claimed[pointers.clone()].fill(true);
        }
        for (index, pointer) in layout.pointers.iter().enumerate() {
            if !self.claimed[index] {
                self.link(data, pointer.pointee, EdgeKind::DataPointer, None);
            }
        }
        for range in &layout.unmarked_pointers {
            self.search_data(range, Encoding::Address);
        }
        for range in &layout.unmarked_offsets {
            self.search_data(range, Encoding::OffsetFromBase);
        }
        self.finish_node(data);
        for (node, pointers) in (data + 1..).zip(pointers_of_objects) {
            for pointer in &layout.pointers[pointers] {
                self.link(node, pointer.pointee, EdgeKind::DataPointer, None);
            }
            self.finish_node(node);
        }
    }

    /// Looks for pointers that no relocation marks. A packed structure may hold one at any offset.
    fn search_data(&mut self, range: &Range<u64>, encoding: Encoding) {
        let layout = self.layout;
        let data = self.data_node();
        let code_start = self.starts.first().copied().unwrap_or(0);
        let code_end = self.code.pieces.last().map_or(0, |piece| piece.range.end);
        let bytes = layout.memory.range(range.clone()).unwrap_or_default();
        for at in 0..bytes.len() {
            let value = match encoding {
                Encoding::Address => read_u64(bytes, at),
                Encoding::OffsetFromBase => read_u32(bytes, at).map(|offset| layout.base + u64::from(offset)),
            };
            let Some(value) = value else { break };
            let address = range.start + at as u64;
            if (code_start..code_end).contains(&value) {
                if self.may_be_entry(value) && layout.pointer_at(address).is_none() {
                    self.link(data, Pointee::Address(value), EdgeKind::DataPointer, None);
                }
            } else if address.is_multiple_of(8) && encoding == Encoding::Address && value > code_start {
                self.string(data, value);
            }
        }
    }

    /// Stretches a function over the padding at its end where a call or a pointer leads into that.
    fn cover_targets(&mut self) {
        let taking = self.code.events.iter().filter(|event| matches!(event.kind, Kind::Take | Kind::Number));
        let targets = self.layout.pointed_addresses().chain(taking.map(|event| event.target));
        let is_padding = |&address: &u64| self.layout.is_code(address) && self.module.functions.at(address).is_none();
        let functions: BTreeSet<u32> =
            targets.filter(is_padding).filter_map(|address| self.function_at(address)).collect();
        for function in functions {
            let range = &self.code.pieces[function as usize].range;
            self.module.functions.list[function as usize].size = (range.end - range.start) as u32;
            if function + 1 < self.data_node() {
                self.module.roots.push(Edge::unplaced(function + 1, EdgeKind::MayFallThrough));
            }
        }
    }
}

/// How data may name a function.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Encoding {
    /// In 64 bits.
    Address,
    /// In 32 bits.
    OffsetFromBase,
}
