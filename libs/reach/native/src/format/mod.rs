//! What ELF, PE and Mach-O files have in common, as the rest of the crate needs it.

mod elf;
mod header;
mod macho;
mod memory;
mod pe;
mod unwind;

pub(crate) use elf::{function_symbols, section_bytes};
pub(crate) use header::{Format, Header, Import};
pub(crate) use memory::{Memory, Segment, c_string, read_u32, read_u64};

use proofline_callgraph::{EdgeKind, Symbol};
use std::ops::Range;

/// The names of one file take no more room than this.
pub(crate) const MAX_NAME_BYTES: usize = 256 << 20;

/// Why a file's code cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not an ELF, PE or Mach-O file")]
    NotBinary,
    #[error("it is malformed: {0}")]
    Malformed(String),
    #[error("it is packed: {0}")]
    Packed(&'static str),
    #[error("it is beyond the limit on {0}")]
    Limit(&'static str),
}

impl From<goblin::error::Error> for Unreadable {
    fn from(error: goblin::error::Error) -> Self {
        Self::Malformed(error.to_string().chars().take(200).collect())
    }
}

fn malformed(what: &str) -> Unreadable {
    Unreadable::Malformed(what.to_owned())
}

/// The parsers of other people's formats are not ours, and a panic in one is only another malformed file.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T, Unreadable>) -> Result<T, Unreadable> {
    let caught = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    caught.unwrap_or_else(|_| Err(malformed("its tables contradict each other")))
}

/// What the loader writes into a word of memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pointee {
    Address(u64),
    Import(u32),
}

impl Pointee {
    pub fn address(self) -> Option<u64> {
        match self {
            Self::Address(address) => Some(address),
            Self::Import(_) => None,
        }
    }
}

/// A word of memory that the loader fills.
#[derive(Clone, Copy)]
pub(crate) struct Pointer {
    pub at: u64,
    pub pointee: Pointee,
}

/// Code that runs with no caller in the file.
#[derive(Clone, Copy)]
pub(crate) struct Root {
    pub pointee: Pointee,
    pub kind: EdgeKind,
}

/// Control that passes from one address to another with no instruction to show it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Unwind {
    pub from: u64,
    pub to: u64,
}

pub(crate) struct Definition<'a> {
    pub name: &'a str,
    pub version: &'a str,
    pub address: u64,
    /// Set for a data object that other code can reach only through its symbol.
    pub object_size: u64,
    /// The address is that of a resolver, which the loader calls.
    pub is_ifunc: bool,
}

#[derive(Default)]
pub(crate) struct Layout<'a> {
    pub header: Header,
    pub memory: Memory<'a>,
    /// Executable ranges: sorted, apart, and without the stubs.
    pub code: Vec<Range<u64>>,
    /// Procedure linkage tables.
    pub stubs: Vec<Range<u64>>,
    /// Tables of pointers that code reads one by one: the GOT or the import address table.
    pub slots: Vec<Range<u64>>,
    /// Set for a file that is loaded at a fixed address, whose pointers have no relocations: where they may lie.
    pub unmarked_pointers: Vec<Range<u64>>,
    /// Where 32-bit offsets from `base` may name functions.
    pub unmarked_offsets: Vec<Range<u64>>,
    /// PE's image base, or the address of ELF's GOT.
    pub base: u64,
    pub entry: Option<u64>,
    /// Function bounds that the compiler recorded.
    pub bounds: Vec<Range<u64>>,
    pub symbols: Vec<Symbol<'a>>,
    pub imports: Vec<Import>,
    pub exports: Vec<Definition<'a>>,
    /// Sorted by address.
    pub pointers: Vec<Pointer>,
    pub roots: Vec<Root>,
    pub unwinds: Vec<Unwind>,
}

/// Compressed or encrypted bytes are spread evenly: two of them are equal less than once in 160 tries. For machine
/// code it is about once in 20.
fn is_noise(bytes: &[u8]) -> bool {
    const LEAST_BYTES: usize = 2048;
    let mut counts = [0u64; 256];
    let step = (bytes.len() >> 16) | 1;
    for &byte in bytes.iter().step_by(step) {
        counts[usize::from(byte)] += 1;
    }
    let total: u64 = counts.iter().sum();
    bytes.len() >= LEAST_BYTES && counts.iter().map(|count| count * count).sum::<u64>() * 160 < total * total
}

pub(crate) fn is_binary(bytes: &[u8]) -> bool {
    [&b"\x7fELF"[..], b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"].iter().any(|magic| bytes.starts_with(magic))
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Layout<'_>, Unreadable> {
    let mut layout = match bytes {
        _ if !is_binary(bytes) => Err(Unreadable::NotBinary),
        [0x7f, ..] => elf::parse(bytes),
        [b'M', ..] => pe::parse(bytes),
        _ => macho::parse(bytes),
    }?;
    let mut ranges: Vec<_> = layout.code.iter().chain(&layout.stubs).filter(|range| !range.is_empty()).collect();
    ranges.sort_by_key(|range| range.start);
    if ranges.windows(2).any(|pair| pair[0].end > pair[1].start) {
        return Err(malformed("its code sections overlap"));
    }
    let sizes = ranges.iter().map(|&range| layout.memory.range(range.clone()).map(|code| code.len()));
    if sizes.sum::<Option<usize>>().is_none_or(|total| total > bytes.len()) {
        return Err(malformed("its code lies outside the file"));
    }
    layout.code.retain(|range| !range.is_empty());
    layout.code.sort_by_key(|range| range.start);
    layout.sort_pointers();
    Ok(layout)
}

impl Layout<'_> {
    /// Fails where the code on disk is not the code that runs.
    pub fn check_unpacked(&self) -> Result<(), Unreadable> {
        let Some(entry) = self.entry else { return self.check_code() };
        match self.memory.segment(entry) {
            Some(segment) if segment.writable => Err(Unreadable::Packed("its entry point is in a writable segment")),
            Some(_) if self.code.iter().any(|range| range.contains(&entry)) => self.check_code(),
            _ => Err(malformed("its entry point is outside its code")),
        }
    }

    fn check_code(&self) -> Result<(), Unreadable> {
        let noise = self.code.iter().any(|range| self.memory.range(range.clone()).is_some_and(is_noise));
        if noise { Err(Unreadable::Packed("its code looks compressed or encrypted")) } else { Ok(()) }
    }

    pub fn pointer_at(&self, address: u64) -> Option<Pointee> {
        let index = self.pointers.binary_search_by_key(&address, |pointer| pointer.at).ok()?;
        Some(self.pointers[index].pointee)
    }

    /// What a word holds once the file is loaded: what the loader writes there, or else the file's own bytes.
    pub fn word_at(&self, address: u64) -> Option<Pointee> {
        self.pointer_at(address).or_else(|| self.memory.u64(address).map(Pointee::Address))
    }

    /// The addresses in this file that its pointers hold.
    pub fn pointed_addresses(&self) -> impl Iterator<Item = u64> {
        self.pointers.iter().filter_map(|pointer| pointer.pointee.address())
    }

    fn sort_pointers(&mut self) {
        self.pointers.sort_by_key(|pointer| pointer.at);
    }

    /// Records that a word of the file holds an address, if the file has that word.
    fn mark_as_pointer(&mut self, at: u64) {
        if let Some(address) = self.memory.u64(at) {
            self.pointers.push(Pointer { at, pointee: Pointee::Address(address) });
        }
    }

    fn add_root(&mut self, address: u64, kind: EdgeKind) {
        self.roots.push(Root { pointee: Pointee::Address(address), kind });
    }

    pub fn is_slot(&self, address: u64) -> bool {
        self.slots.iter().any(|range| range.contains(&address))
    }

    pub fn is_code(&self, address: u64) -> bool {
        let after = self.code.partition_point(|range| range.start <= address);
        self.code[..after].last().is_some_and(|range| address < range.end)
    }

    pub fn is_stub(&self, address: u64) -> bool {
        self.stubs.iter().any(|range| range.contains(&address))
    }

    /// Makes a root of each pointer in a table, once `pointers` is sorted.
    fn root_table(&mut self, table: Range<u64>, kind: EdgeKind) {
        let length = self.memory.range(table.clone()).map_or(0, <[u8]>::len);
        for at in table.take(length).step_by(8) {
            if let Some(pointee) = self.word_at(at) {
                self.roots.push(Root { pointee, kind });
            }
        }
    }
}

fn span(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

/// `None` if the part does not lie inside the file.
fn file_part(bytes: &[u8], offset: u64, size: u64) -> Option<&[u8]> {
    bytes.get(usize::try_from(offset).ok()?..)?.get(..usize::try_from(size).ok()?)
}
