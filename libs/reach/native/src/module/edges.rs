//! Connects a file's functions, data and imports.

use super::address_index::AddressIndex;
use super::flow::{Ending, Flow};
use super::recover::{Code, Piece, within};
use super::requests::Watched;
use super::stubs::Stubs;
use super::{CallSites, Module, Request, inlining};
use crate::decode::{Event, Kind, arm64};
use crate::format::{Layout, Pointee, Unreadable, read_u32, read_u64};
use crate::runtime::{Service, glibc_request};
use proofline_callgraph::{Arch, Edge, EdgeKind, Function, Functions};
use std::collections::{BTreeSet, HashSet};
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
    stubs: &'a Stubs,
    /// Where each function starts, apart from the rest for a quick search.
    pub starts: AddressIndex,
    pub objects: Vec<Range<u64>>,
    /// For each pointer, whether some node accounts for it. The data node takes the rest.
    claimed: Vec<bool>,
    pub words: HashSet<&'a str>,
    pub strings: Vec<(u32, u64)>,
}

/// Exported data objects that nothing in the file refers to except through their symbols.
fn objects(layout: &Layout, code: &Code) -> Vec<Range<u64>> {
    let sized = layout.exports.iter().filter(|export| export.object_size > 0 && !layout.is_code(export.address));
    let mut objects: Vec<_> =
        sized.map(|export| export.address..export.address.saturating_add(export.object_size)).collect();
    objects.sort_unstable_by_key(|range| (range.start, range.end));
    objects.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
        overlaps
    });
    let mut is_apart = vec![true; objects.len()];
    let from_code = code
        .events
        .iter()
        .filter(|event| matches!(event.kind, Kind::Take | Kind::Load | Kind::Number))
        .map(|event| event.target);
    let from_data = layout
        .pointers
        .iter()
        .filter_map(|(_, to)| if let Pointee::Address(address) = to { Some(*address) } else { None });
    for address in from_code.chain(from_data) {
        let index = objects.partition_point(|object| object.end <= address);
        if objects.get(index).is_some_and(|object| object.start <= address) {
            is_apart[index] = false;
        }
    }
    objects.into_iter().zip(is_apart).filter_map(|(object, is_apart)| is_apart.then_some(object)).collect()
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
        (address < self.code.pieces[index].range.end).then_some(index as u32)
    }

    /// The function or import that a pointer leads to.
    pub fn node(&self, pointee: Pointee) -> Option<u32> {
        let through_stub = |address| self.stubs.pointee(self.layout, self.stubs.slot(self.layout, address)?);
        match if let Pointee::Address(address) = pointee { through_stub(address).unwrap_or(pointee) } else { pointee } {
            Pointee::Import(index) => Some(self.data_node() + 1 + self.objects.len() as u32 + index),
            Pointee::Address(address) => self.function_at(address),
        }
    }

    fn pointers_in(&self, range: &Range<u64>) -> Range<usize> {
        let before = |address: u64| self.layout.pointers.partition_point(|&(at, _)| at < address);
        before(range.start)..before(range.end)
    }

    /// The pointer in a slot, which from now on counts only where code that uses the slot is live.
    fn claim(&mut self, slot: u64) -> Option<Pointee> {
        let index = self.layout.is_slot(slot).then(|| self.stubs.pointer(slot))??;
        self.claimed[index] = true;
        Some(self.layout.pointers[index].1)
    }

    /// Whether a number that only may be a pointer is worth treating as one.
    fn may_be_entry(&self, address: u64) -> bool {
        self.layout.is_stub(address)
            || self.code.instructions.contains(address)
                && self.function_at(address).map(|index| &self.code.pieces[index as usize]).is_some_and(|piece| {
                    let is_named =
                        || self.layout.symbols.binary_search_by_key(&address, |symbol| symbol.address).is_ok();
                    !piece.recorded || address - piece.range.start <= ENTRY_SLACK || is_named()
                })
    }

    fn edge(&self, from: u32, to: u32, kind: EdgeKind, site: Option<u64>) -> Edge {
        let mut edge = Edge::unplaced(to, kind);
        if let Some((site, &start)) = site.zip(self.starts.get(from as usize)) {
            edge.site = site.saturating_sub(start) as u32;
            // Only what may be part of a proof is shown as an instruction.
            let bytes = self.layout.memory.from(site).filter(|_| kind.is_resolved()).unwrap_or_default();
            edge.code.iter_mut().zip(bytes).for_each(|(kept, byte)| *kept = *byte);
        }
        edge
    }

    fn link(&mut self, from: u32, pointee: Pointee, kind: EdgeKind, event: Option<&Event>) {
        let mut pointee = pointee;
        if let Pointee::Address(address) = pointee {
            pointee = self.stubs.slot(self.layout, address).and_then(|slot| self.claim(slot)).unwrap_or(pointee);
        }
        match (self.node(pointee), pointee) {
            (Some(to), _) => {
                let edge = self.edge(from, to, kind, event.map(|event| event.site));
                self.pending.push(edge);
                self.model(from, edge, pointee, event.filter(|event| event.kind < Kind::Return));
            }
            (None, Pointee::Address(address)) => self.string(from, address),
            (None, Pointee::Import(_)) => {}
        }
    }

    fn string(&mut self, from: u32, address: u64) {
        let Some(text) = self.layout.memory.string(address).filter(|text| text.len() > 1 && !self.is_go) else {
            return;
        };
        let is_source_file = [".c", ".h", ".cc", ".cpp", ".rs"].iter().any(|ending| text.ends_with(ending));
        if from < self.data_node() && !is_source_file && self.layout.memory.is_constant(address) {
            self.strings.push((from, address));
        }
        let is_word = |word: &&str| {
            (2..=MAX_WORD).contains(&word.len())
                && word.bytes().all(|b| b.is_ascii_alphanumeric() || b"/._+-%".contains(&b))
        };
        // Of a sentence or a command line, only the paths and a first word that options follow.
        let is_command = || text.contains(" -") || text.contains(" %s");
        let parts = text.split([' ', '=', ':', ';']).enumerate();
        let wanted = parts
            .filter(|&(index, part)| part.len() == text.len() || part.starts_with('/') || (index == 0 && is_command()));
        self.words.extend(wanted.map(|(_, part)| part).filter(is_word));
        if let Some(service) = glibc_request(text).filter(|_| self.is_libc || self.layout.header.needed.is_empty()) {
            let (edge, argument) = (Edge::unplaced(from, EdgeKind::Loader), Some(text.to_owned()));
            self.module.requests.push(Request { from, edge, service, callee: "dlopen".to_owned(), argument });
        }
    }

    fn function(&mut self, index: u32, piece: &Piece, flow: &Flow, unwinds: &[(u64, u64)]) {
        let events = &self.code.events[piece.events.clone()];
        // What does not decode is data, and the instructions that it seems to hold prove nothing.
        let is_sure = piece.recorded || events.iter().all(|event| event.kind != Kind::Invalid);
        let sure = |kind| if is_sure { kind } else { EdgeKind::AddressTaken };
        let (mut sites, mut unresolved) = (0, 0);
        for event in events {
            let (target, is_inside) = (Pointee::Address(event.target), piece.range.contains(&event.target));
            let call_kind = sure(if event.kind.is_call() { EdgeKind::Call } else { EdgeKind::TailCall });
            let mut is_resolved = true;
            match event.kind {
                Kind::Call | Kind::Jump | Kind::Branch if !is_inside => {
                    self.link(index, target, call_kind, Some(event))
                }
                Kind::CallSlot | Kind::JumpSlot | Kind::CallIndirect => {
                    let pointee = if event.kind == Kind::CallIndirect {
                        self.layout.is_code(event.target).then_some(target)
                    } else {
                        self.claim(event.target)
                    };
                    is_resolved = pointee.is_some();
                    pointee.into_iter().for_each(|pointee| self.link(index, pointee, call_kind, Some(event)));
                }
                Kind::Take | Kind::Load | Kind::Number if self.layout.is_slot(event.target) => {
                    // A load that only feeds a call is that call, whose arguments are read.
                    let feeds_call = |other: &Event| {
                        matches!(other.kind, Kind::CallSlot | Kind::JumpSlot) && other.site == event.site
                    };
                    if !within(events, &(event.site..event.site + 1)).iter().any(feeds_call) {
                        self.claim(event.target)
                            .into_iter()
                            .for_each(|pointee| self.link(index, pointee, EdgeKind::AddressTaken, Some(event)));
                    }
                }
                Kind::Take if !is_inside => self.link(index, target, EdgeKind::AddressTaken, Some(event)),
                Kind::Number if self.code.instructions.contains(event.target) || !self.layout.is_code(event.target) => {
                    self.link(index, target, EdgeKind::AddressTaken, Some(event));
                }
                Kind::Case if !is_inside => self.link(index, target, EdgeKind::JumpTable, Some(event)),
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
            sites += u32::from(event.kind.is_call());
            unresolved += u32::from(event.kind.is_call() && !is_resolved);
        }
        let pads = unwinds[unwinds.partition_point(|&(from, _)| from < piece.range.start)..].iter();
        for &(_, pad) in pads.take_while(|(from, _)| piece.range.contains(from)) {
            self.link(index, Pointee::Address(pad), EdgeKind::Unwind, None);
        }
        if !self.layout.is_stub(piece.range.start) {
            self.hidden_targets(index, piece, events);
        }
        let end = self.fall_through(index, piece, flow, is_sure);
        let offset = (piece.range.start - self.module.functions.origin) as u32;
        self.module.functions.list.push(Function {
            offset,
            size: (end - piece.range.start) as u32,
            recorded: piece.recorded,
        });
        self.module.sites.push(CallSites { all: sites, unresolved });
    }

    /// Addresses that are computed in ways which the decoder does not follow.
    fn hidden_targets(&mut self, index: u32, piece: &Piece, events: &[Event]) {
        let is_arm = self.layout.header.arch == Arch::Arm64;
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
        if !is_arm || self.is_go {
            return;
        }
        let guesses = arm64::guesses(self.layout, range);
        let (layout, stubs) = (self.layout, self.stubs);
        for address in guesses.addresses.into_iter().filter(|&address| !stubs.owns(layout, address)) {
            let pointee = self.claim(address).or(self.may_be_entry(address).then_some(Pointee::Address(address)));
            pointee.into_iter().for_each(|pointee| self.link(index, pointee, EdgeKind::AddressTaken, None));
        }
        for page in guesses.unused_pages.into_iter().map(|page| page..page.saturating_add(arm64::PAGE)) {
            let slots = self.layout.pointers[self.pointers_in(&page)]
                .iter()
                .filter(|(at, _)| layout.is_slot(*at) && !stubs.owns(layout, *at));
            let starts = self.starts[self.starts.partition_point(|&start| start < page.start)..]
                .iter()
                .take_while(|&&start| start < page.end);
            let pointees: Vec<_> =
                slots.map(|&(_, pointee)| pointee).chain(starts.map(|&start| Pointee::Address(start))).collect();
            pointees.into_iter().for_each(|pointee| self.link(index, pointee, EdgeKind::AddressTaken, None));
        }
    }

    /// Gives the function's end, which takes in the padding after it if that may run.
    fn fall_through(&mut self, index: u32, piece: &Piece, flow: &Flow, is_sure: bool) -> u64 {
        let (ending, last) = flow.ending(piece);
        let kind = match ending {
            _ if self.layout.is_stub(piece.range.start) => return piece.range.end,
            Ending::Call(call) if flow.returns(&call) => EdgeKind::MayFallThrough,
            // Compilers end a function in mid-air where its behaviour is undefined.
            Ending::RunsOn if piece.recorded && last == piece.range.start || !is_sure || self.is_go => {
                EdgeKind::MayFallThrough
            }
            Ending::RunsOn => EdgeKind::FallThrough,
            // A jump into the padding slides on into the next function.
            _ if (last..piece.range.end).any(|address| self.code.joins.contains(address)) => EdgeKind::MayFallThrough,
            _ if piece.recorded => return piece.range.end,
            _ => return last,
        };
        let section = self
            .layout
            .code
            .iter()
            .find(|section| section.contains(&piece.range.start))
            .map_or(0, |section| section.end);
        let next = self.starts.get(index as usize + 1).copied();
        let is_adjacent = next.is_some_and(|next| next <= section);
        // Across padding, it is more likely that the compiler knew the end could not be reached.
        let kind = if next == Some(last) || !piece.recorded { kind } else { EdgeKind::MayFallThrough };
        self.pending.extend(is_adjacent.then(|| Edge::unplaced(index + 1, kind)));
        next.map_or(section, |next| next.min(section)).max(piece.range.end)
    }

    /// Keeps the surest and earliest edge to each node.
    fn finish_node(&mut self, node: u32) {
        self.pending.retain(|edge| edge.to != node);
        self.pending
            .sort_unstable_by_key(|edge| u128::from(edge.to) << 64 | (edge.kind as u128) << 32 | u128::from(edge.site));
        self.pending.dedup_by_key(|edge| edge.to);
        self.module.edges.append(&mut self.pending);
        self.module.edge_ends.push(self.module.edges.len() as u32);
    }

    fn data(&mut self) {
        let (layout, data) = (self.layout, self.data_node());
        let owned: Vec<_> = self.objects.iter().map(|object| self.pointers_in(object)).collect();
        owned.iter().for_each(|pointers| self.claimed[pointers.clone()].fill(true));
        for (index, &(_, pointee)) in layout.pointers.iter().enumerate() {
            if !self.claimed[index] {
                self.link(data, pointee, EdgeKind::DataPointer, None);
            }
        }
        let code =
            self.starts.first().map_or(0, |&start| start)..self.code.pieces.last().map_or(0, |piece| piece.range.end);
        for (range, is_offsets) in (layout.unmarked_pointers.iter().map(|r| (r, false)))
            .chain(layout.unmarked_offsets.iter().map(|r| (r, true)))
        {
            let bytes = layout.memory.range(range.clone()).unwrap_or_default();
            // A packed structure may hold a pointer at any offset.
            for at in 0..bytes.len() {
                let value = if is_offsets {
                    read_u32(bytes, at).map(|offset| layout.base + u64::from(offset))
                } else {
                    read_u64(bytes, at)
                };
                let (Some(value), place) = (value, range.start + at as u64) else { break };
                if code.contains(&value) {
                    if self.may_be_entry(value) && layout.pointer_at(place).is_none() {
                        self.link(data, Pointee::Address(value), EdgeKind::DataPointer, None);
                    }
                } else if place % 8 == 0 && !is_offsets && value > code.start {
                    self.string(data, value);
                }
            }
        }
        self.finish_node(data);
        for (node, pointers) in (data + 1..).zip(owned) {
            layout.pointers[pointers]
                .iter()
                .for_each(|&(_, pointee)| self.link(node, pointee, EdgeKind::DataPointer, None));
            self.finish_node(node);
        }
    }

    /// Stretches a function over the padding at its end where a call or a pointer leads into that.
    fn cover_targets(&mut self) {
        let pointed = self
            .layout
            .pointers
            .iter()
            .filter_map(|(_, to)| if let Pointee::Address(address) = to { Some(*address) } else { None });
        let taken = self
            .code
            .events
            .iter()
            .filter(|event| matches!(event.kind, Kind::Take | Kind::Number))
            .map(|event| event.target);
        let is_padding = |&address: &u64| self.layout.is_code(address) && self.module.functions.at(address).is_none();
        let functions: BTreeSet<u32> =
            pointed.chain(taken).filter(is_padding).filter_map(|address| self.function_at(address)).collect();
        for function in functions {
            let range = &self.code.pieces[function as usize].range;
            self.module.functions.list[function as usize].size = (range.end - range.start) as u32;
            self.module.roots.extend(
                (function + 1 < self.data_node()).then(|| Edge::unplaced(function + 1, EdgeKind::MayFallThrough)),
            );
        }
    }
}
