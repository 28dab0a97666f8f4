//! Names for functions, from every table that a file or its debug file may have.

mod dwarf;
pub(crate) mod go;
mod name;
mod pdb;
pub(crate) mod source;

pub use name::demangle;
pub(crate) use name::{Pattern, is_go_initializer};

use crate::format::{Header, MAX_NAME_BYTES, Unreadable, catch_panic, function_symbols, section_bytes};
use goblin::elf::Elf;
use proofline_callgraph::{DebugSymbols, Symbol};
use std::io::{self, Write};

const MAX_DEBUGDATA_BYTES: usize = 64 << 20;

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
    Some(within_limit(function_symbols(&Elf::parse(&inner.0).ok()?)))
}

fn within_limit(symbols: Vec<Symbol>) -> Vec<Symbol<'static>> {
    let mut total = 0;
    let fits = |symbol: &Symbol| {
        total += symbol.name.len();
        total <= MAX_NAME_BYTES
    };
    symbols.into_iter().take_while(fits).map(Symbol::into_owned).collect()
}

/// Reads a PDB, or an ELF file with symbols: a separate debug file or an unstripped build.
pub fn read_debug_symbols(bytes: &[u8]) -> Result<DebugSymbols, Unreadable> {
    catch_panic(|| {
        if bytes.starts_with(b"Microsoft C/C++") {
            return pdb::read(bytes).map_err(|error| Unreadable::Malformed(error.to_string()));
        }
        if !bytes.starts_with(b"\x7fELF") {
            return Err(Unreadable::NotBinary);
        }
        let elf = Elf::parse(bytes)?;
        let mut debug = embedded_debug_symbols(bytes);
        debug.symbols.extend(within_limit(function_symbols(&elf)));
        debug.build_id = Header::elf_build_id(&elf, bytes);
        debug.source = debug.source.max(source::SYMBOL_TABLE);
        Ok(debug)
    })
}

/// The debug information inside an ELF file.
pub(crate) fn embedded_debug_symbols(bytes: &[u8]) -> DebugSymbols {
    let mut debug = DebugSymbols::default();
    // The names of the sections are at the file's end. Most files have neither section, and need not be parsed again.
    let end_of_file = &bytes[bytes.len().saturating_sub(1 << 16)..];
    let has_section = |name: &[u8]| memchr::memmem::find(end_of_file, name).is_some();
    if !has_section(b".debug_info\0") && !has_section(b".gnu_debugdata\0") {
        return debug;
    }
    let Ok(elf) = Elf::parse(bytes) else { return debug };
    if let Some(symbols) = debugdata(&elf, bytes) {
        debug.symbols = symbols;
        debug.source = source::DEBUG_DATA;
    }
    dwarf::read(|name| section_bytes(&elf, bytes, name), &mut debug);
    debug
}
