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
use std::io::Read;

const MAX_DEBUGDATA_BYTES: u64 = 64 << 20;

/// Decompresses one xz stream that fills `packed`, unless it holds more than `limit` bytes. The decoder's window grows
/// with its output, so the limit bounds its memory too, whatever dictionary size the stream declares.
fn unxz(mut packed: &[u8], limit: u64) -> Option<Vec<u8>> {
    // Streams with a SHA-256 check or a filter before LZMA2 have never been read. Reading them would change results,
    // so it needs a new `ANALYZER_VERSION`.
    let has_sha256_check = *packed.get(7)? == 0x0a;
    let has_several_filters = packed.get(13)? & 3 != 0;
    if has_sha256_check || has_several_filters {
        return None;
    }
    let allow_multiple_streams = false;
    let mut plain = Vec::new();
    lzma_rust2::XzReader::new(&mut packed, allow_multiple_streams).take(limit + 1).read_to_end(&mut plain).ok()?;
    if plain.len() as u64 > limit || !packed.is_empty() {
        return None;
    }
    Some(plain)
}

/// The xz-compressed symbol table that Fedora and its relatives leave in stripped files.
fn debugdata(elf: &Elf, bytes: &[u8]) -> Option<Vec<Symbol<'static>>> {
    let inner = unxz(&section_bytes(elf, bytes, ".gnu_debugdata")?, MAX_DEBUGDATA_BYTES)?;
    Some(within_limit(function_symbols(&Elf::parse(&inner).ok()?)))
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

#[cfg(test)]
mod tests {
    use super::unxz;
    use std::process::Command;

    fn xz_of_zeros(count: u32, options: &str) -> Vec<u8> {
        let script = format!("head -c {count} /dev/zero | xz {options}");
        Command::new("sh").args(["-c", &script]).output().unwrap().stdout
    }

    #[test]
    fn an_xz_stream_is_read_only_if_it_is_whole_alone_and_within_the_limit() {
        let packed = xz_of_zeros(1000, "");
        assert_eq!(unxz(&packed, 1000), Some(vec![0; 1000]));
        assert_eq!(unxz(&packed, 999), None);
        assert_eq!(unxz(&packed[..packed.len() - 1], 1000), None);
        assert_eq!(unxz(&packed.repeat(2), 2000), None);
        assert_eq!(unxz(&xz_of_zeros(1000, "--check=sha256"), 1000), None);
        assert_eq!(unxz(&xz_of_zeros(1000, "--x86 --lzma2"), 1000), None);
    }

    #[test]
    fn the_limit_is_on_the_output_and_not_on_the_declared_dictionary() {
        assert_eq!(unxz(&xz_of_zeros(1000, "--lzma2=preset=0,dict=16MiB"), 1000), Some(vec![0; 1000]));
    }
}
