//! Procedure linkage tables. A call to a stub is treated as a call through the stub's slot.

use super::address_index::AddressIndex;
use crate::decode::{Convention, Decoder, Kind};
use crate::format::{Format, Layout, Pointee};

/// No stub is longer.
const STUB_BYTES: u64 = 24;

pub(super) struct Stubs {
    /// Each stub's jump, and the slot that it goes through.
    jumps: Vec<(u64, u64)>,
    sites: AddressIndex,
    /// Where each of the file's pointers lies.
    pointers: AddressIndex,
    slots: std::collections::HashSet<u64>,
}

impl Stubs {
    pub fn read(layout: &Layout) -> Self {
        let mut decoder = Decoder::new(layout, Convention::Unix, &|_| false);
        layout.stubs.iter().for_each(|range| decoder.sweep(range.clone()));
        let jumps = decoder.events.iter().filter(|event| event.kind.ends_flow());
        let mut jumps: Vec<_> =
            jumps.map(|jump| (jump.site, if jump.kind == Kind::JumpSlot { jump.target } else { 0 })).collect();
        jumps.sort_unstable();
        Self {
            slots: jumps.iter().map(|&(_, slot)| slot).collect(),
            sites: AddressIndex::new(jumps.iter().map(|&(site, _)| site).collect()),
            pointers: AddressIndex::new(layout.pointers.iter().map(|&(at, _)| at).collect()),
            jumps,
        }
    }

    /// Whether a slot is a stub's own. On arm64 ELF, code that takes a function's address uses another.
    pub fn owns(&self, layout: &Layout, slot: u64) -> bool {
        layout.header.format == Format::Elf && self.slots.contains(&slot)
    }

    pub fn slot(&self, layout: &Layout, address: u64) -> Option<u64> {
        let earlier = || address.checked_sub(1).map_or(0, |before| self.sites.up_to(before));
        let &(site, slot) = layout.is_stub(address).then(|| self.jumps.get(earlier()))??;
        (site - address < STUB_BYTES && slot != 0).then_some(slot)
    }

    /// The index of the pointer in a slot.
    pub fn pointer(&self, slot: u64) -> Option<usize> {
        self.pointers.up_to(slot).checked_sub(1).filter(|&index| self.pointers[index] == slot)
    }

    pub fn pointee(&self, layout: &Layout, slot: u64) -> Option<Pointee> {
        self.pointer(slot).map(|index| layout.pointers[index].1)
    }

    /// Where a call or jump leads.
    pub fn destination(&self, layout: &Layout, kind: Kind, target: u64) -> Option<Pointee> {
        match kind {
            Kind::CallSlot | Kind::JumpSlot => self.pointee(layout, target).filter(|_| layout.is_slot(target)),
            Kind::CallIndirect | Kind::JumpIndirect => layout.is_code(target).then_some(Pointee::Address(target)),
            _ => self.slot(layout, target).map_or(Some(Pointee::Address(target)), |slot| self.pointee(layout, slot)),
        }
    }
}

/// The names that a destination goes by.
pub(super) fn names<'l>(layout: &'l Layout, destination: Pointee) -> impl Iterator<Item = &'l str> {
    let (import, address) = match destination {
        Pointee::Import(index) => (layout.imports.get(index as usize), u64::MAX),
        Pointee::Address(address) => (None, address),
    };
    let symbols = &layout.symbols[layout.symbols.partition_point(|symbol| symbol.address < address)..];
    let own = symbols.iter().take_while(move |symbol| symbol.address == address).filter(|symbol| !symbol.inlined);
    import.map(|import| import.name.as_str()).into_iter().chain(own.map(|symbol| &*symbol.name))
}
