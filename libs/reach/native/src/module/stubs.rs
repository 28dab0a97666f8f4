//! Procedure linkage tables. A call to a stub is treated as a call through the stub's slot.

use super::address_index::AddressIndex;
use crate::decode::{Convention, Decoder, Kind};
use crate::format::{Format, Layout, Pointee};

/// No stub is longer.
const STUB_BYTES: u64 = 24;

/// The instruction that ends a stub.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Jump {
    site: u64,
    /// The slot that it goes through, or zero.
    slot: u64,
}

pub(super) struct Stubs {
    jumps: Vec<Jump>,
    sites: AddressIndex,
    /// Where each of the file's pointers lies.
    pointers: AddressIndex,
    slots: std::collections::HashSet<u64>,
}

impl Stubs {
    pub fn read(layout: &Layout) -> Self {
        let mut decoder = Decoder::new(layout, Convention::Unix, &|_| false);
        for range in &layout.stubs {
            decoder.sweep(range.clone());
        }
        let mut jumps = Vec::new();
        for event in decoder.events.iter().filter(|event| event.kind.ends_flow()) {
            let slot = if event.kind == Kind::JumpSlot { event.target } else { 0 };
            jumps.push(Jump { site: event.site, slot });
        }
        jumps.sort_unstable();
        Self {
            slots: jumps.iter().map(|jump| jump.slot).collect(),
            sites: AddressIndex::new(jumps.iter().map(|jump| jump.site).collect()),
            pointers: AddressIndex::new(layout.pointers.iter().map(|pointer| pointer.at).collect()),
            jumps,
        }
    }

    /// Whether a slot is a stub's own. On arm64 ELF, code that takes a function's address uses another.
    pub fn owns(&self, layout: &Layout, slot: u64) -> bool {
        layout.header.format == Format::Elf && self.slots.contains(&slot)
    }

    /// The slot that the stub at an address jumps through.
    pub fn slot(&self, layout: &Layout, address: u64) -> Option<u64> {
        if !layout.is_stub(address) {
            return None;
        }
        let earlier_jumps = if address == 0 { 0 } else { self.sites.up_to(address - 1) };
        let &Jump { site, slot } = self.jumps.get(earlier_jumps)?;
        if site - address < STUB_BYTES && slot != 0 { Some(slot) } else { None }
    }

    /// The index of the pointer in a slot.
    pub fn pointer(&self, slot: u64) -> Option<usize> {
        self.pointers.up_to(slot).checked_sub(1).filter(|&index| self.pointers[index] == slot)
    }

    pub fn pointee(&self, layout: &Layout, slot: u64) -> Option<Pointee> {
        self.pointer(slot).map(|index| layout.pointers[index].pointee)
    }

    /// Where a call or jump leads.
    pub fn destination(&self, layout: &Layout, kind: Kind, target: u64) -> Option<Pointee> {
        match kind {
            Kind::CallSlot | Kind::JumpSlot if layout.is_slot(target) => self.pointee(layout, target),
            Kind::CallIndirect | Kind::JumpIndirect if layout.is_code(target) => Some(Pointee::Address(target)),
            Kind::CallSlot | Kind::JumpSlot | Kind::CallIndirect | Kind::JumpIndirect => None,
            _ => match self.slot(layout, target) {
                Some(slot) => self.pointee(layout, slot),
                None => Some(Pointee::Address(target)),
            },
        }
    }
}

/// The names that a destination goes by.
pub(super) fn names<'l>(layout: &'l Layout, destination: Pointee) -> impl Iterator<Item = &'l str> {
    let import = match destination {
        Pointee::Import(index) => layout.imports.get(index as usize),
        Pointee::Address(_) => None,
    };
    // No symbol is at the highest address, so an import has only its own name.
    let address = destination.address().unwrap_or(u64::MAX);
    let symbols = &layout.symbols[layout.symbols.partition_point(|symbol| symbol.address < address)..];
    let own = symbols.iter().take_while(move |symbol| symbol.address == address).filter(|symbol| !symbol.inlined);
    import.map(|import| import.name.as_str()).into_iter().chain(own.map(|symbol| &*symbol.name))
}
