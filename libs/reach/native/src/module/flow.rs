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
        let (mut passes_to, mut pending) = (Vec::new(), Vec::new());
        for (index, piece) in pieces.iter().enumerate() {
            let events = &events[piece.events.clone()];
            if events.iter().any(|event| matches!(event.kind, Kind::Return | Kind::JumpIndirect | Kind::Invalid))
                || layout.is_stub(piece.range.start)
            {
                pending.push(index);
                continue;
            }
            let leaves = |event: &&Event| {
                matches!(event.kind, Kind::Jump | Kind::Branch | Kind::JumpSlot) && !piece.range.contains(&event.target)
            };
            let ending = flow.ending(piece).0;
            let last_call = if let Ending::Call(call) = &ending { Some(call) } else { None };
            for exit in events.iter().filter(leaves).chain(last_call) {
                match flow.callee(exit) {
                    Ok(callee) => passes_to.push((callee, index)),
                    Err(returns) => pending.extend(returns.then_some(index)),
                }
            }
            passes_to.extend(matches!(ending, Ending::RunsOn).then_some((index + 1, index)));
        }
        passes_to.sort_unstable();
        while let Some(index) = pending.pop() {
            if !std::mem::replace(&mut flow.returns[index], true) {
                let callers = &passes_to[passes_to.partition_point(|&(callee, _)| callee < index)..];
                pending.extend(callers.iter().take_while(|&&(callee, _)| callee == index).map(|&(_, caller)| caller));
            }
        }
        flow
    }

    /// The function that an instruction leads to or, where that is not needed or not known, whether it returns.
    fn callee(&self, event: &Event) -> Result<usize, bool> {
        let destination = self.stubs.destination(self.layout, event.kind, event.target).ok_or(true)?;
        if stubs::names(self.layout, destination).any(never_returns) {
            return Err(false);
        }
        let Pointee::Address(address) = destination else { return Err(true) };
        let index = self.pieces.partition_point(|piece| piece.range.end <= address);
        self.pieces.get(index).filter(|piece| piece.range.start <= address).map(|_| index).ok_or(true)
    }

    pub fn returns(&self, call: &Event) -> bool {
        self.callee(call).map_or_else(|returns| returns, |callee| self.returns[callee])
    }

    /// The sites of the calls that never return.
    pub fn dead_ends(&self) -> HashSet<u64> {
        self.events.iter().filter(|event| event.kind.is_call() && !self.returns(event)).map(|call| call.site).collect()
    }

    /// Also gives where the padding at the function's end begins.
    pub fn ending(&self, piece: &Piece) -> (Ending, u64) {
        let mut end = piece.range.end;
        for event in self.events[piece.events.clone()].iter().rev() {
            match event.kind {
                Kind::Padding if event.end() >= end => end = event.site,
                kind if event.end() == end && kind.ends_flow() => return (Ending::Stops, end),
                kind if event.end() == end && kind.is_call() => return (Ending::Call(*event), end),
                _ if event.end() >= end => {}
                _ => break,
            }
        }
        (Ending::RunsOn, end)
    }
}
