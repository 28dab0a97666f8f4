//! The constant arguments of calls that load code, start programs or take callbacks.

use super::Request;
use super::edges::Builder;
use super::recover::Piece;
use super::stubs::{self, Stubs};
use crate::decode::{Event, Held, Kind};
use crate::format::{Layout, Pointee};
use crate::runtime::{Role, Service, role};
use proofline_callgraph::{Arch, Edge, EdgeKind};

/// Start-up code hands `main` to the C library within this many bytes of the entry point.
const START_BYTES: u64 = 160;
const MAX_GO_STRING: u64 = 1024;
/// A closure's variables are filled in within this many bytes of code.
const GO_CLOSURE_BYTES: u64 = 256;

/// The calls whose arguments the decoder is asked for.
pub(super) struct Watched {
    imports: Vec<bool>,
    addresses: Vec<u64>,
}

fn is_start(layout: &Layout, site: u64) -> bool {
    layout.header.is_program && layout.entry.is_some_and(|entry| (entry..entry + START_BYTES).contains(&site))
}

impl Watched {
    pub fn new(layout: &Layout) -> Self {
        let own = layout.symbols.iter().filter(|symbol| !symbol.inlined && role(&symbol.name).is_some());
        Self {
            imports: layout.imports.iter().map(|import| role(&import.name).is_some()).collect(),
            addresses: own.map(|s| s.address).collect(),
        }
    }

    pub fn has(&self, destination: Pointee) -> bool {
        match destination {
            Pointee::Import(index) => self.imports.get(index as usize) == Some(&true),
            Pointee::Address(address) => self.addresses.binary_search(&address).is_ok(),
        }
    }

    pub fn wants(&self, layout: &Layout, stubs: &Stubs, event: &Event) -> bool {
        is_start(layout, event.site)
            || stubs.destination(layout, event.kind, event.target).is_some_and(|to| self.has(to))
    }
}

impl Builder<'_> {
    /// What an argument holds on some path to a call, and whether it does on every path.
    fn argument(&self, function: u32, call: &Event, position: usize) -> Option<(Held, bool)> {
        let at = self.code.arguments.binary_search_by_key(&call.site, |&(site, _)| site).ok()?;
        let (held, since) = (*self.code.arguments[at].1.get(position)?)?;
        let Piece { range, events, .. } = &self.code.pieces[function as usize];
        // The targets of arm64's jump tables are not read, and any of them may lie between the two.
        let has_tables = self.layout.header.arch == Arch::Arm64
            && self.code.events[events.clone()].iter().any(|e| e.kind == Kind::JumpIndirect);
        let is_sure = since >= range.start
            && !has_tables
            && !(since + 1..=call.site).any(|address| self.code.joins.contains(address));
        Some((held, is_sure))
    }

    fn constant(&self, function: u32, call: &Event, position: usize) -> Option<u64> {
        match self.argument(function, call, position)? {
            (Held::Constant(value), true) => Some(value),
            _ => None,
        }
    }

    fn function_argument(&self, function: u32, call: &Event, position: usize) -> Option<u32> {
        let word = |at: u64| self.layout.pointer_at(at).or_else(|| self.layout.memory.u64(at).map(Pointee::Address));
        let pointee = match self.argument(function, call, position)?.0 {
            Held::Loaded(slot) => word(slot).filter(|_| self.layout.is_slot(slot))?,
            Held::Constant(address) if self.layout.is_code(address) || self.layout.is_stub(address) => {
                Pointee::Address(address)
            }
            // Go passes the address of a word that holds the function's.
            Held::Constant(closure) => word(closure).filter(|_| self.is_go)?,
        };
        let node = self.node(pointee)?;
        let is_entry = |address| {
            self.code.pieces.get(node as usize).is_some_and(|piece| piece.range.start == address)
                || self.layout.is_stub(address)
        };
        if let Pointee::Address(address) = pointee { is_entry(address).then_some(node) } else { Some(node) }
    }

    /// A Go closure that captures variables is built on the heap, from its function's address, just before it is used.
    fn go_closure(&self, function: u32, call: &Event) -> Option<u32> {
        let events = self.code.events[self.code.pieces[function as usize].events.clone()].iter().rev();
        let mut before =
            events.filter(|event| self.is_go && event.site < call.site && call.site - event.site < GO_CLOSURE_BYTES);
        self.node(Pointee::Address(
            before.find(|event| event.kind == Kind::Take && self.layout.is_code(event.target))?.target,
        ))
    }

    fn text_argument(&self, function: u32, call: &Event, position: usize) -> Option<String> {
        let address =
            self.constant(function, call, position).filter(|&address| self.layout.memory.is_constant(address))?;
        if !self.is_go {
            return self.layout.memory.string(address).map(str::to_owned);
        }
        let length = self.constant(function, call, position + 1).filter(|&length| length <= MAX_GO_STRING)?;
        String::from_utf8(self.layout.memory.range(address..address + length)?.to_vec()).ok()
    }

    /// Notes what follows from a use of a function with a known role. `call` is `None` where only its address is used.
    pub(super) fn model(&mut self, from: u32, edge: Edge, destination: Pointee, call: Option<&Event>) {
        if let Some(call) = call.filter(|call| is_start(self.layout, call.site)) {
            let main = self.function_argument(from, call, 0).filter(|_| !self.is_go && call.kind != Kind::Branch);
            self.module.roots.extend(main.map(|main| Edge::unplaced(main, EdgeKind::Main)));
        }
        let layout = self.layout;
        let known = self
            .watched
            .has(destination)
            .then(|| stubs::names(layout, destination).find_map(|name| Some((name, role(name)?))));
        match (known.flatten(), call) {
            (Some((_, Role::CallsBack)), Some(call)) => {
                let mut callbacks: Vec<_> =
                    (0..5).filter_map(|position| self.function_argument(from, call, position)).collect();
                callbacks.extend(self.go_closure(from, call).filter(|_| callbacks.is_empty()));
                self.pending.extend(callbacks.into_iter().map(|to| Edge { to, kind: EdgeKind::Callback, ..edge }));
            }
            // The C library's own use of these functions serves its callers, whose arguments are read.
            (Some((callee, Role::Asks(mut service, position))), _) if !self.is_libc => {
                let handle = call.and_then(|call| self.constant(from, call, 0));
                let argument = call.and_then(|call| self.text_argument(from, call, position));
                if matches!((service, handle), (Service::Load, Some(0)) | (Service::Lookup, Some(0 | u64::MAX)))
                    && callee != "dlmopen"
                {
                    service = Service::GlobalLookup;
                }
                self.module.requests.push(Request { from, edge, service, callee: callee.to_owned(), argument });
            }
            _ => {}
        }
    }
}
