//! The functions and edges of one binary, which depend on nothing but the file's bytes.
//!
//! Its nodes are the functions, then one node for all data that has no known bounds, then the data objects that
//! have, then the imports. The data node is always live: splitting it at referenced addresses would be unsound.

mod address_index;
mod code_edges;
mod data_edges;
mod edges;
mod flow;
mod inlining;
mod interface;
mod recover;
mod requests;
mod stubs;

pub(crate) use inlining::ANY_HOST;

use crate::decode::Convention;
use crate::format::{self, Format, Header, Import, Layout, MAX_NAME_BYTES, Unreadable, catch_panic};
use crate::runtime::Service;
use crate::symbols::{embedded_debug_symbols, go, source};
use proofline_callgraph::{DebugSymbols, Edge, Functions, NameSource, Symbol};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A larger file is not read.
pub const MAX_BINARY_BYTES: u64 = 512 << 20;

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
    if name.is_empty() {
        return 0;
    }
    name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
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

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Module {
    pub header: Header,
    pub functions: Functions,
    /// One entry for each function.
    pub sites: Vec<CallSites>,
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
    /// Sorted by function.
    pub hosts: Vec<PossibleInlining>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CallSites {
    pub all: u32,
    /// Those whose target is not known.
    pub unresolved: u32,
}

/// A function, and one that it may have been inlined into.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PossibleInlining {
    pub function: u32,
    pub host: u32,
}

/// Where the names that the file's own symbol tables gave come from.
fn source_of_own_names(layout: &Layout) -> NameSource {
    let exported: std::collections::HashSet<_> = layout.exports.iter().map(|export| export.address).collect();
    if layout.symbols.is_empty() {
        source::NONE
    } else if layout.symbols.iter().all(|symbol| exported.contains(&symbol.address)) {
        source::EXPORTS
    } else {
        source::SYMBOL_TABLE
    }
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
        catch_panic(|| {
            let mut layout = format::parse(bytes)?;
            parsed(&layout.header);
            layout.check_unpacked()?;
            let go = go::read(&layout);
            let embedded = if go.is_none() { embedded_debug_symbols(bytes) } else { DebugSymbols::default() };
            let mut functions =
                Functions { source: source_of_own_names(&layout), image_base: layout.base, ..Functions::default() };
            let mut described = Vec::new();
            for debug in std::iter::once(&embedded).chain(debug) {
                let base = if debug.relative { layout.base } else { 0 };
                for symbol in &debug.symbols {
                    let address = symbol.address.wrapping_add(base);
                    layout.symbols.push(Symbol { name: (*symbol.name).into(), address, ..*symbol });
                }
                described.extend(debug.described.iter().map(|address| address.wrapping_add(base)));
                functions.source = functions.source.max(debug.source);
            }
            if let Some(table) = go {
                // The symbol table spells some of the same names in another way.
                if let (Some(first), Some(last)) = (table.symbols.first(), table.symbols.last()) {
                    layout.symbols.retain(|symbol| !(first.address..=last.address).contains(&symbol.address));
                }
                layout.symbols.extend(table.symbols);
                functions.source = source::GO_TABLE;
                functions.runtime_table = Some(table.facts);
            }
            Self::build(&mut layout, functions, &described)
        })
    }

    fn build(layout: &mut Layout, functions: Functions, described: &[u64]) -> Result<Self, Unreadable> {
        let mut symbols = std::mem::take(&mut layout.symbols);
        symbols.retain(|symbol| layout.is_code(symbol.address) && !symbol.name.is_empty());
        symbols.sort_by_key(|symbol| symbol.address);
        if symbols.iter().map(|symbol| symbol.name.len()).sum::<usize>() > MAX_NAME_BYTES {
            return Err(Unreadable::Limit("symbol names"));
        }
        layout.symbols = symbols;
        let stubs = stubs::Stubs::read(layout);
        let convention = if functions.runtime_table.is_some() {
            Convention::Go
        } else if layout.header.format == Format::Pe {
            Convention::Windows
        } else {
            Convention::Unix
        };
        let code = recover::recover(layout, &stubs, convention)?;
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
        let node = node as usize;
        let Some(&end) = self.edge_ends.get(node) else { return &[] };
        let start = if node == 0 { 0 } else { self.edge_ends[node - 1] };
        self.edges.get(start as usize..end as usize).unwrap_or_default()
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
