//! The graph of one binary, which depends on nothing but the file's bytes.
//!
//! Its nodes are the functions, then one node for all data that has no known bounds, then the data objects that
//! have, then the imports. The data node is always live: splitting it at referenced addresses would be unsound.

mod edges;
mod flow;
mod inlining;
mod interface;
mod landmarks;
mod recover;
mod requests;
mod stubs;

pub(crate) use inlining::ANY_HOST;

use crate::format::{self, Layout, Unreadable};
use crate::runtime::Service;
use crate::symbols::go::{self, GoFacts};
use crate::symbols::{DebugSymbols, Symbol, SymbolSource};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A larger file is not read.
pub const MAX_BINARY_BYTES: u64 = 512 << 20;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Format {
    #[default]
    Elf,
    Pe,
    MachO,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arch {
    #[default]
    X86_64,
    Arm64,
    /// Its libraries are followed, and its code is not read.
    Other(u16),
}

impl Format {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Elf => "ELF",
            Self::Pe => "PE",
            Self::MachO => "Mach-O",
        }
    }
}

impl Arch {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Arm64 => "aarch64",
            Self::Other(_) => "other",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub format: Format,
    pub arch: Arch,
    pub build_id: Option<String>,
    pub is_program: bool,
    pub soname: Option<String>,
    pub loader: Option<String>,
    pub needed: Vec<String>,
    pub rpath: Vec<String>,
    pub runpath: Vec<String>,
}

/// How control gets to a function. Stored by position: add to the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum EdgeKind {
    Call,
    TailCall,
    FallThrough,
    /// Handed to a function that is known to call it.
    Callback,
    /// Looked up by a constant name.
    Lookup,
    Entry,
    Main,
    Init,
    Fini,
    Ifunc,
    AddressTaken,
    JumpTable,
    /// The function ends in a call that may return.
    MayFallThrough,
    DataPointer,
    Unwind,
    Loader,
    /// Code that the analysis cannot see may use the export.
    Export,
    /// Go's linker kept it, so an interface or reflection may call it.
    GoRuntime,
}

impl EdgeKind {
    /// A resolved edge may be part of a proof. The others only keep code from being ruled out.
    pub fn is_resolved(self) -> bool {
        self <= Self::Ifunc
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub to: u32,
    pub kind: EdgeKind,
    /// The instruction's offset in its function, and its first bytes.
    pub site: u32,
    pub code: [u8; 7],
}

impl Edge {
    pub fn unplaced(to: u32, kind: EdgeKind) -> Self {
        Self { to, kind, site: 0, code: [0; 7] }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Import {
    pub name: String,
    pub version: String,
    /// The loader copies the definition into this file at start.
    pub copied: bool,
    /// The file defines it too, and lets an earlier definition win.
    pub defined: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Export {
    pub key: u64,
    pub name: Range<u32>,
    /// The key of its version, or 0.
    pub version: u64,
    pub node: u32,
    pub is_ifunc: bool,
}

/// FNV-1a. Two names with one key are told apart by their text.
pub(crate) fn key(name: &str) -> u64 {
    let hash = || {
        name.bytes().fold(0xcbf2_9ce4_8422_2325u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
    };
    if name.is_empty() { 0 } else { hash() }
}

/// A call that loads a library, looks a symbol up or starts a program.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Request {
    pub from: u32,
    pub edge: Edge,
    pub service: Service,
    pub callee: String,
    /// The name that it is given, where that is a constant.
    pub argument: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Function {
    /// Counted from the table's origin.
    pub offset: u32,
    pub size: u32,
    /// The compiler recorded its bounds; they were not guessed.
    pub recorded: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Name {
    pub text: Range<u32>,
    pub function: u32,
    pub inlined: bool,
}

/// A file's functions, in order of address, and their names, in order of function.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Functions {
    pub origin: u64,
    pub list: Vec<Function>,
    pub names: Vec<Name>,
    pub text: String,
    pub source: SymbolSource,
    /// What addresses in a PDB count from.
    pub image_base: u64,
    pub go: Option<GoFacts>,
}

impl Functions {
    pub fn range(&self, function: u32) -> Range<u64> {
        let range =
            |f: &Function| self.origin + u64::from(f.offset)..self.origin + u64::from(f.offset) + u64::from(f.size);
        self.list.get(function as usize).map_or(0..0, range)
    }

    pub fn at(&self, address: u64) -> Option<u32> {
        let offset = address.checked_sub(self.origin)?;
        let function =
            self.list.partition_point(|function| u64::from(function.offset) <= offset).checked_sub(1)? as u32;
        self.range(function).contains(&address).then_some(function)
    }

    pub fn text(&self, range: &Range<u32>) -> &str {
        self.text.get(range.start as usize..range.end as usize).unwrap_or_default()
    }

    /// A function's own names, the best first.
    pub fn names_of(&self, function: u32) -> impl Iterator<Item = &str> {
        let names = &self.names[self.names.partition_point(|name| name.function < function)..];
        names
            .iter()
            .take_while(move |name| name.function == function && !name.inlined)
            .map(|name| self.text(&name.text))
    }

    pub fn name(&self, function: u32) -> Option<&str> {
        self.names_of(function).next()
    }

    pub fn intern(&mut self, text: &str) -> Range<u32> {
        self.text.push_str(text);
        (self.text.len() - text.len()) as u32..self.text.len() as u32
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Module {
    pub header: Header,
    pub functions: Functions,
    /// For each function, its call sites and those of them whose target is not known.
    pub sites: Vec<(u32, u32)>,
    /// Where each node's edges end. Imports have none.
    pub edge_ends: Vec<u32>,
    pub edges: Vec<Edge>,
    pub imports: Vec<Import>,
    /// Sorted by key.
    pub exports: Vec<Export>,
    pub roots: Vec<Edge>,
    pub requests: Vec<Request>,
    /// The strings in use that may name a file, a program or a symbol. Sorted.
    pub words: Vec<String>,
    /// Those of the words that are used close to a call that starts a program.
    pub commands: Vec<String>,
    /// Each function, with one that it may have been inlined into. Sorted.
    pub hosts: Vec<(u32, u32)>,
}

/// The parsers of other people's formats are not ours, and a panic in one is only another malformed file.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Unreadable>) -> Result<T, Unreadable> {
    let caught = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    caught.unwrap_or_else(|_| Err(Unreadable::Malformed("its tables contradict each other".to_owned())))
}

impl Module {
    /// `debug` adds the names, and the function bounds, of a separate debug file.
    pub fn analyse(bytes: &[u8], debug: Option<&DebugSymbols>) -> Result<Self, Unreadable> {
        Self::analyse_and_tell(bytes, debug, &|_| {})
    }

    /// `parsed` is shown the header before the long work begins.
    pub fn analyse_and_tell(
        bytes: &[u8],
        debug: Option<&DebugSymbols>,
        parsed: &dyn Fn(&Header),
    ) -> Result<Self, Unreadable> {
        guarded(|| {
            let mut layout = format::parse(bytes)?;
            parsed(&layout.header);
            layout.check_unpacked()?;
            let go = go::read(&layout);
            let embedded = if go.is_none() { DebugSymbols::embedded(bytes) } else { DebugSymbols::default() };
            let exported: std::collections::HashSet<_> = layout.exports.iter().map(|export| export.address).collect();
            let mut source = match layout.symbols.iter().all(|symbol| exported.contains(&symbol.address)) {
                _ if layout.symbols.is_empty() => SymbolSource::None,
                true => SymbolSource::Exports,
                false => SymbolSource::SymbolTable,
            };
            let mut described = Vec::new();
            for debug in std::iter::once(&embedded).chain(debug) {
                let base = if debug.relative { layout.base } else { 0 };
                let moved = |symbol: &'_ Symbol| symbol.address.wrapping_add(base);
                layout.symbols.extend(debug.symbols.iter().map(|s| Symbol {
                    name: (*s.name).into(),
                    address: moved(s),
                    ..*s
                }));
                described.extend(debug.described.iter().map(|address| address.wrapping_add(base)));
                source = source.max(debug.source);
            }
            let facts = go.map(|table| {
                // The symbol table spells some of the same names in another way.
                let (first, last) = (table.symbols.first().map(|s| s.address), table.symbols.last().map(|s| s.address));
                layout.symbols.retain(|symbol| !(first..=last).contains(&Some(symbol.address)));
                layout.symbols.extend(table.symbols);
                source = SymbolSource::GoTable;
                table.facts
            });
            let functions = Functions { source, image_base: layout.base, go: facts, ..Functions::default() };
            Self::build(&mut layout, functions, &described)
        })
    }

    fn build(layout: &mut Layout, functions: Functions, described: &[u64]) -> Result<Self, Unreadable> {
        let mut symbols = std::mem::take(&mut layout.symbols);
        symbols.retain(|symbol| layout.is_code(symbol.address) && !symbol.name.is_empty());
        symbols.sort_by_key(|symbol| symbol.address);
        if symbols.iter().map(|symbol| symbol.name.len()).sum::<usize>() > crate::symbols::MAX_NAME_BYTES {
            return Err(Unreadable::Limit("symbol names"));
        }
        layout.symbols = symbols;
        let stubs = stubs::Stubs::read(layout);
        let code = recover::recover(layout, &stubs, functions.go.is_some())?;
        edges::connect(layout, &stubs, &code, functions, described)
    }

    pub fn data_node(&self) -> u32 {
        self.functions.list.len() as u32
    }

    /// The number of nodes that are not imports.
    pub fn nodes(&self) -> usize {
        self.edge_ends.len()
    }

    pub fn import(&self, node: u32) -> Option<&Import> {
        self.imports.get((node as usize).checked_sub(self.nodes())?)
    }

    pub fn edges_of(&self, node: u32) -> &[Edge] {
        let end = |node: usize| self.edge_ends.get(node).map_or(0, |&end| end as usize);
        self.edges.get((node as usize).checked_sub(1).map_or(0, end)..end(node as usize)).unwrap_or_default()
    }

    /// Every version of an export.
    pub fn exported<'m>(&'m self, name: &'m str, key: u64) -> impl Iterator<Item = &'m Export> {
        let exports = &self.exports[self.exports.partition_point(|export| export.key < key)..];
        exports
            .iter()
            .take_while(move |export| export.key == key)
            .filter(move |export| self.functions.text(&export.name) == name)
    }

    pub fn defines(&self, name: &str) -> bool {
        self.exported(name, key(name)).next().is_some()
    }
}
