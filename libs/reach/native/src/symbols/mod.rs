//! Names for functions, from every table that a file or its debug file may have.

mod dwarf;
pub(crate) mod go;
mod name;
mod pdb;

pub use name::demangle;
pub(crate) use name::{Pattern, is_go_initializer};

use crate::format::{Unreadable, section_bytes};
use crate::module::Header;
use goblin::elf::Elf;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::io::{self, Write};

/// The names of one file take no more room than this.
pub(crate) const MAX_NAME_BYTES: usize = 256 << 20;
const MAX_DEBUGDATA_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Symbol<'a> {
    pub name: Cow<'a, str>,
    pub address: u64,
    /// Zero when it is not known.
    pub size: u64,
    /// The address is that of a copy inside another function.
    pub inlined: bool,
}

impl Symbol<'_> {
    fn owned(self) -> Symbol<'static> {
        Symbol {
            name: Cow::Owned(self.name.into_owned()),
            address: self.address,
            size: self.size,
            inlined: self.inlined,
        }
    }
}

/// The richest source of a file's names, poorest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SymbolSource {
    #[default]
    None,
    Exports,
    SymbolTable,
    DebugData,
    Pdb,
    Dwarf,
    GoTable,
}

impl SymbolSource {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "NONE",
            Self::Exports => "EXPORTS",
            Self::SymbolTable => "SYMTAB",
            Self::DebugData => "GNU_DEBUGDATA",
            Self::Pdb => "PDB",
            Self::Dwarf => "DWARF",
            Self::GoTable => "PCLNTAB",
        }
    }
}

/// What a debug file says about the binary with the same build id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DebugSymbols {
    pub build_id: Option<String>,
    pub source: SymbolSource,
    /// Addresses count from the image's base, as a PDB's do.
    pub(crate) relative: bool,
    pub(crate) symbols: Vec<Symbol<'static>>,
    /// The starts of the functions whose inlined copies are all listed.
    pub(crate) described: Vec<u64>,
}

struct Bounded(Vec<u8>);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_DEBUGDATA_BYTES {
            Err(io::ErrorKind::FileTooLarge.into())
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The xz-compressed symbol table that Fedora and its relatives leave in stripped files.
fn debugdata(elf: &Elf, bytes: &[u8]) -> Option<Vec<Symbol<'static>>> {
    let mut inner = Bounded(Vec::new());
    lzma_rs::xz_decompress(&mut &*section_bytes(elf, bytes, ".gnu_debugdata")?, &mut inner).ok()?;
    Some(within_limit(Symbol::of_elf(&Elf::parse(&inner.0).ok()?)))
}

fn within_limit(symbols: Vec<Symbol>) -> Vec<Symbol<'static>> {
    let mut total = 0;
    let fits = |symbol: &Symbol| {
        total += symbol.name.len();
        total <= MAX_NAME_BYTES
    };
    symbols.into_iter().take_while(fits).map(Symbol::owned).collect()
}

impl DebugSymbols {
    /// Reads a PDB, or an ELF file with symbols: a separate debug file or an unstripped build.
    pub fn read(bytes: &[u8]) -> Result<Self, Unreadable> {
        crate::module::guarded(|| {
            if bytes.starts_with(b"Microsoft C/C++") {
                return pdb::read(bytes).map_err(|error| Unreadable::Malformed(error.to_string()));
            }
            let elf =
                if bytes.starts_with(b"\x7fELF") { Elf::parse(bytes)? } else { return Err(Unreadable::NotBinary) };
            let mut debug = Self::embedded(bytes);
            debug.symbols.extend(within_limit(Symbol::of_elf(&elf)));
            Ok(Self {
                build_id: Header::elf_build_id(&elf, bytes),
                source: debug.source.max(SymbolSource::SymbolTable),
                ..debug
            })
        })
    }

    /// The debug information inside an ELF file.
    pub(crate) fn embedded(bytes: &[u8]) -> Self {
        let mut debug = Self::default();
        let has = |name: &[u8]| memchr::memmem::find(&bytes[bytes.len().saturating_sub(1 << 16)..], name).is_some();
        let Some(elf) = (has(b".debug_info\0") || has(b".gnu_debugdata\0")).then(|| Elf::parse(bytes).ok()).flatten()
        else {
            return debug;
        };
        if let Some(symbols) = debugdata(&elf, bytes) {
            (debug.symbols, debug.source) = (symbols, SymbolSource::DebugData);
        }
        dwarf::read(|name| section_bytes(&elf, bytes, name), &mut debug);
        debug
    }

    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        crate::stored::encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        crate::stored::decode(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.symbols.is_empty()
    }
}
