//! The constant arguments of calls that load code, start programs or take callbacks.

use super::Request;
use super::edges::Builder;
use super::recover::Piece;
use super::stubs::{self, Stubs};
use crate::decode::{Event, Held, Kind, Known};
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
            addresses: own.map(|symbol| symbol.address).collect(),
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

/// What an argument holds on some path to a call.
struct Argument {
    held: Held,
    is_on_every_path: bool,
}

impl Builder<'_> {
    fn argument(&self, function: u32, call: &Event, position: usize) -> Option<Argument> {
        let index = self.code.arguments.binary_search_by_key(&call.site, |arguments| arguments.site).ok()?;
        let Known { held, since } = (*self.code.arguments[index].registers.get(position)?)?;
        let Piece { range, events, .. } = &self.code.pieces[function as usize];
        // The targets of arm64's jump tables are not read, and any of them may lie between the two.
        let has_tables = self.layout.header.arch == Arch::Arm64
            && self.code.events[events.clone()].iter().any(|event| event.kind == Kind::JumpIndirect);
        let is_on_every_path = since >= range.start
            && !has_tables
            && !(since + 1..=call.site).any(|address| self.code.joins.contains(address));
        Some(Argument { held, is_on_every_path })
    }

    fn constant(&self, function: u32, call: &Event, position: usize) -> Option<u64> {
        match self.argument(function, call, position)? {
            Argument { held: Held::Constant(value), is_on_every_path: true } => Some(value),
            _ => None,
        }
    }

    /// The function or import whose address an argument holds.
    fn function_argument(&self, function: u32, call: &Event, position: usize) -> Option<u32> {
        let layout = self.layout;
        let pointee = match self.argument(function, call, position)?.held {
            Held::Loaded(slot) if layout.is_slot(slot) => layout.word_at(slot)?,
            Held::Constant(address) if layout.is_code(address) || layout.is_stub(address) => Pointee::Address(address),
            // Go passes the address of a word that holds the function's.
            Held::Constant(closure) if self.is_go => layout.word_at(closure)?,
            _ => return None,
        };
        let node = self.node(pointee)?;
        if let Pointee::Address(address) = pointee {
            let is_start = self.code.pieces.get(node as usize).is_some_and(|piece| piece.range.start == address);
            if !is_start && !layout.is_stub(address) {
                return None;
            }
        }
        Some(node)
    }

    /// A Go closure that captures variables is built on the heap, from its function's address, just before it is used.
    fn go_closure(&self, function: u32, call: &Event) -> Option<u32> {
        let events = &self.code.events[self.code.pieces[function as usize].events.clone()];
        let is_just_before = |event: &Event| event.site < call.site && call.site - event.site < GO_CLOSURE_BYTES;
        let takes_code = |event: &Event| event.kind == Kind::Take && self.layout.is_code(event.target);
        let last_take = events.iter().rfind(|event| is_just_before(event) && takes_code(event))?;
        self.node(Pointee::Address(last_take.target))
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
        if let Some(call) = call
            && is_start(self.layout, call.site)
            && !self.is_go
            && call.kind != Kind::Branch
            && let Some(main) = self.function_argument(from, call, 0)
        {
            self.module.roots.push(Edge::unplaced(main, EdgeKind::Main));
        }
        if !self.watched.has(destination) {
            return;
        }
        let Some((callee, role)) = stubs::names(self.layout, destination).find_map(|name| Some((name, role(name)?)))
        else {
            return;
        };
        match role {
            Role::CallsBack => {
                if let Some(call) = call {
                    self.add_callbacks(from, edge, call);
                }
            }
            // The C library's own use of these functions serves its callers, whose arguments are read.
            Role::Asks { .. } if self.is_libc => {}
            Role::Asks { mut service, name_argument } => {
                let first_argument = call.and_then(|call| self.constant(from, call, 0));
                let argument = call.and_then(|call| self.text_argument(from, call, name_argument?));
                // `dlopen(NULL)`, and `dlsym` with `RTLD_DEFAULT` or `RTLD_NEXT`, stand for the whole process.
                let is_global = matches!(
                    (service, first_argument),
                    (Service::Load, Some(0)) | (Service::Lookup, Some(0 | u64::MAX))
                );
                if is_global && callee != "dlmopen" {
                    service = Service::GlobalLookup;
                }
                self.module.requests.push(Request { from, edge, service, callee: callee.to_owned(), argument });
            }
        }
    }

    fn add_callbacks(&mut self, from: u32, edge: Edge, call: &Event) {
        let mut callbacks: Vec<_> =
            (0..5).filter_map(|position| self.function_argument(from, call, position)).collect();
        if callbacks.is_empty() && self.is_go {
            callbacks.extend(self.go_closure(from, call));
        }
        self.pending.extend(callbacks.into_iter().map(|to| Edge { to, kind: EdgeKind::Callback, ..edge }));
    }
}
