//! Which functions return, and which run on into the next one.

use super::recover::Piece;
use super::stubs::{self, Stubs};
use crate::decode::{Event, Kind};
use crate::format::{Layout, Pointee};
use crate::runtime::never_returns;
use std::collections::HashSet;

/// How a function's last instruction, padding aside, leaves it.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    Stops,
    Call(Event),
    RunsOn,
}

pub(super) struct Tail {
    pub ending: Ending,
    /// Where the padding at the function's end begins.
    pub padding_start: u64,
}

/// Where a call or jump leads, as far as returning goes.
enum Callee {
    /// A function of this file, by its index.
    Function(usize),
    NeverReturns,
    /// An import or an unknown place, which is taken to return.
    Other,
}

/// One function passes control to another, so it returns if that one does.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Handover {
    to: usize,
    from: usize,
}

pub(super) struct Flow<'a> {
    layout: &'a Layout<'a>,
    stubs: &'a Stubs,
    events: &'a [Event],
    pieces: &'a [Piece],
    returns: Vec<bool>,
}

impl<'a> Flow<'a> {
    pub fn new(layout: &'a Layout<'a>, stubs: &'a Stubs, events: &'a [Event], pieces: &'a [Piece]) -> Self {
        let mut flow = Self { layout, stubs, events, pieces, returns: vec![false; pieces.len()] };
        // A function returns if it has a way out, or passes control to one that does.
        let mut handovers = Vec::new();
        let mut returning = Vec::new();
        for (index, piece) in pieces.iter().enumerate() {
            let events = &events[piece.events.clone()];
            if events.iter().any(|event| matches!(event.kind, Kind::Return | Kind::JumpIndirect | Kind::Invalid))
                || layout.is_stub(piece.range.start)
            {
                returning.push(index);
                continue;
            }
            let leaves = |event: &&Event| {
                matches!(event.kind, Kind::Jump | Kind::Branch | Kind::JumpSlot) && !piece.range.contains(&event.target)
            };
            let ending = flow.tail(piece).ending;
            let last_call = if let Ending::Call(call) = &ending { Some(call) } else { None };
            for exit in events.iter().filter(leaves).chain(last_call) {
                match flow.callee(exit) {
                    Callee::Function(callee) => handovers.push(Handover { to: callee, from: index }),
                    Callee::Other => returning.push(index),
                    Callee::NeverReturns => {}
                }
            }
            if matches!(ending, Ending::RunsOn) {
                handovers.push(Handover { to: index + 1, from: index });
            }
        }
        handovers.sort_unstable();
        while let Some(index) = returning.pop() {
            if !flow.returns[index] {
                flow.returns[index] = true;
                let first = handovers.partition_point(|handover| handover.to < index);
                let to_this = handovers[first..].iter().take_while(|handover| handover.to == index);
                returning.extend(to_this.map(|handover| handover.from));
            }
        }
        flow
    }

    #[inline]
    fn callee(&self, event: &Event) -> Callee {
        let Some(destination) = self.stubs.destination(self.layout, event.kind, event.target) else {
            return Callee::Other;
        };
        if stubs::names(self.layout, destination).any(never_returns) {
            return Callee::NeverReturns;
        }
        let Pointee::Address(address) = destination else { return Callee::Other };
        let index = self.pieces.partition_point(|piece| piece.range.end <= address);
        match self.pieces.get(index) {
            Some(piece) if piece.range.start <= address => Callee::Function(index),
            _ => Callee::Other,
        }
    }

    pub fn returns(&self, call: &Event) -> bool {
        match self.callee(call) {
            Callee::Function(callee) => self.returns[callee],
            Callee::NeverReturns => false,
            Callee::Other => true,
        }
    }

    /// The sites of the calls that never return.
    pub fn dead_ends(&self) -> HashSet<u64> {
        self.events.iter().filter(|event| event.kind.is_call() && !self.returns(event)).map(|call| call.site).collect()
    }

    pub fn tail(&self, piece: &Piece) -> Tail {
        let mut end = piece.range.end;
        for event in self.events[piece.events.clone()].iter().rev() {
            match event.kind {
                Kind::Padding if event.end() >= end => end = event.site,
                kind if event.end() == end && kind.ends_flow() => {
                    return Tail { ending: Ending::Stops, padding_start: end };
                }
                kind if event.end() == end && kind.is_call() => {
                    return Tail { ending: Ending::Call(*event), padding_start: end };
                }
                _ if event.end() >= end => {}
                _ => break,
            }
        }
        Tail { ending: Ending::RunsOn, padding_start: end }
    }
}
