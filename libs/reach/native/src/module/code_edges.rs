//! The edges that leave a function: its calls, its jumps, the addresses that it takes, and running on into the next.

use super::edges::Builder;
use super::flow::{Ending, Flow, Tail};
use super::recover::{Piece, within};
use super::{CallSites, Request};
use crate::decode::{Event, Kind, arm64};
use crate::format::{Pointee, Pointer, Unwind};
use crate::runtime::Service;
use proofline_callgraph::{Arch, Edge, EdgeKind, Function};
use std::collections::BTreeSet;
use std::ops::Range;

/// How far a function's instructions are believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Decoding {
    Sure,
    /// Some of it does not decode, so it may be data, and the instructions that it seems to hold prove nothing.
    MayBeData,
}

impl Builder<'_> {
    pub fn function(&mut self, index: u32, piece: &Piece, flow: &Flow, unwinds: &[Unwind]) {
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

    /// Stretches a function over the padding at its end where a call or a pointer leads into that.
    pub fn cover_targets(&mut self) {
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
