//! PE, the format of Windows.

use super::{Definition, Layout, Pointee, Segment, Unreadable, malformed, read_u32, span};
use super::{Format, Header, Import, Pointer, Root, Unwind, file_part};
use goblin::pe::export::Reexport;
use goblin::pe::header::{COFF_MACHINE_ARM64, COFF_MACHINE_X86_64};
use goblin::pe::section_table::{IMAGE_SCN_MEM_DISCARDABLE, IMAGE_SCN_MEM_EXECUTE, IMAGE_SCN_MEM_WRITE};
use goblin::pe::{PE, options::ParseOptions};
use proofline_callgraph::{Arch, EdgeKind, Symbol};
use std::ops::Range;

const MAX_SECTIONS: usize = 96;
const DIR64: u16 = 10;
const CHAINED: u8 = 4;

impl Header {
    /// `guid` is as the file holds it, with its first three fields in little-endian order.
    pub(crate) fn pe_build_id(guid: [u8; 16]) -> String {
        let fields = [&[3, 2, 1, 0][..], &[5, 4], &[7, 6], &[8, 9], &[10, 11, 12, 13, 14, 15]];
        let in_hex = |positions: &[usize]| const_hex::encode(positions.iter().map(|&at| guid[at]).collect::<Vec<_>>());
        format!("pe-guid:{}", fields.map(in_hex).join("-"))
    }
}

/// goblin copies each library's tables, so a small file whose libraries all share one long table would fill memory.
fn imports_outnumber_bytes(bytes: &[u8], options: &ParseOptions) -> Option<bool> {
    let header = goblin::pe::header::Header::parse(bytes).ok()?;
    let coff = header.coff_header;
    let optional = header.optional_header?;
    let mut at = header.dos_header.pe_pointer as usize + 24 + usize::from(coff.size_of_optional_header);
    let sections = coff.sections(bytes, &mut at).ok()?;
    let from = |address: u32| {
        let alignment = optional.windows_fields.file_alignment;
        bytes.get(goblin::pe::utils::find_offset(address as usize, &sections, alignment, options)?..)
    };
    let word = if optional.container().ok()?.is_big() { 8 } else { 4 };
    // A library has a lookup table, then at 12 its name and at 16 its address table.
    let libraries = from(optional.data_directories.get_import_table()?.virtual_address)?.chunks_exact(20);
    let libraries = libraries.take_while(|library| [12, 16].iter().all(|&at| read_u32(library, at) != Some(0)));
    let tables = libraries.flat_map(|library| [0, 16].map(|at| from(read_u32(library, at)?))).flatten();
    let mut entries =
        tables.flat_map(|table| table.chunks_exact(word).take_while(|entry| entry.iter().any(|&byte| byte != 0)));
    Some(entries.nth(bytes.len() / 2).is_some())
}

pub(super) fn parse(bytes: &[u8]) -> Result<Layout<'_>, Unreadable> {
    let mut options = ParseOptions::default();
    options.parse_attribute_certificates = false;
    options.parse_resources = false;
    if imports_outnumber_bytes(bytes, &options) == Some(true) {
        return Err(malformed("its import tables overlap"));
    }
    let pe = PE::parse_with_opts(bytes, &options)?;
    let arch = match pe.header.coff_header.machine {
        COFF_MACHINE_X86_64 if pe.clr_data.is_none() => Arch::X86_64,
        COFF_MACHINE_ARM64 if pe.clr_data.is_none() => Arch::Arm64,
        machine => Arch::Other(machine),
    };
    let guid = pe.debug_data.as_ref().and_then(|debug| debug.codeview_pdb70_debug_info).map(|info| info.signature);
    let header = Header {
        format: Format::Pe,
        arch,
        build_id: guid.map(Header::pe_build_id),
        is_program: !pe.is_lib,
        soname: pe.name.map(str::to_owned),
        needed: pe.libraries.iter().map(|name| name.to_string()).collect(),
        ..Header::default()
    };
    let base = pe.image_base;
    if pe.sections.len() > MAX_SECTIONS || base >= 1 << 62 {
        return Err(malformed("its section table or base address is out of range"));
    }
    let mut layout = Layout { header, base, ..Layout::default() };
    link_table(&pe, &mut layout);
    if let Arch::Other(_) = arch {
        return Ok(layout);
    }
    let directories = pe.header.optional_header.map(|header| header.data_directories).unwrap_or_default();
    let extent = |table: Option<&goblin::pe::data_directories::DataDirectory>| {
        table.map_or(0..0, |table| span(base + u64::from(table.virtual_address), table.size.into()))
    };
    let functions = extent(directories.get_exception_table());
    let exports = extent(directories.get_export_table());
    let relocations = extent(directories.get_base_relocation_table());
    for section in &pe.sections {
        let has = |flag| section.characteristics & flag != 0;
        let size = if section.virtual_size == 0 {
            section.size_of_raw_data
        } else {
            section.size_of_raw_data.min(section.virtual_size)
        };
        let content = file_part(bytes, section.pointer_to_raw_data.into(), size.into());
        let content = content.ok_or_else(|| malformed("a section lies outside the file"))?;
        let range = span(base + u64::from(section.virtual_address), size.into());
        layout.memory.segments.push(Segment {
            address: range.start,
            bytes: content,
            writable: has(IMAGE_SCN_MEM_WRITE),
        });
        if has(IMAGE_SCN_MEM_EXECUTE) {
            layout.code.push(range);
        } else if !has(IMAGE_SCN_MEM_DISCARDABLE) {
            if relocations.is_empty() {
                layout.unmarked_pointers.push(range.clone());
            }
            // Exception handlers and their funclets are named by offset, in tables of many private formats.
            let parts = without(range, &functions).into_iter().flat_map(|part| without(part, &exports));
            layout.unmarked_offsets.extend(parts.filter(|part| !part.is_empty()));
        }
    }
    if pe.entry != 0 {
        layout.entry = Some(base + u64::from(pe.entry));
    }
    base_relocations(&mut layout, relocations);
    function_table(&mut layout, functions);
    for &callback in pe.tls_data.iter().flat_map(|tls| &tls.callbacks) {
        layout.add_root(callback, EdgeKind::Init);
    }
    // A library's entry point runs when it is loaded.
    if pe.is_lib
        && let Some(entry) = layout.entry
    {
        layout.add_root(entry, EdgeKind::Init);
    }
    coff_symbols(&pe, bytes, &mut layout);
    Ok(layout)
}

fn without(range: Range<u64>, hole: &Range<u64>) -> [Range<u64>; 2] {
    [range.start..hole.start.min(range.end), hole.end.max(range.start)..range.end]
}

fn link_table<'a>(pe: &PE<'a>, layout: &mut Layout<'a>) {
    let mut slots: Vec<Range<u64>> = Vec::new();
    for import in &pe.imports {
        let slot = layout.base.wrapping_add(import.offset as u64);
        layout.pointers.push(Pointer { at: slot, pointee: Pointee::Import(layout.imports.len() as u32) });
        layout.imports.push(Import { name: import.name.to_string(), ..Import::default() });
        match slots.last_mut() {
            Some(table) if (table.end..=table.end.saturating_add(8)).contains(&slot) => {
                table.end = slot.saturating_add(8)
            }
            _ => slots.push(span(slot, 8)),
        }
    }
    layout.slots = slots;
    for export in &pe.exports {
        match &export.reexport {
            Some(Reexport::DLLName { export: name, lib }) => {
                layout
                    .roots
                    .push(Root { pointee: Pointee::Import(layout.imports.len() as u32), kind: EdgeKind::Loader });
                layout.imports.push(Import { name: name.to_string(), ..Import::default() });
                layout.header.needed.push(format!("{lib}.dll"));
            }
            Some(Reexport::DLLOrdinal { lib, .. }) => layout.header.needed.push(format!("{lib}.dll")),
            None => {
                let name = export.name.unwrap_or_default();
                let address = layout.base.wrapping_add(export.rva as u64);
                layout.exports.push(Definition { name, version: "", address, object_size: 0, is_ifunc: false });
                layout.symbols.push(Symbol { name: name.into(), address, size: 0, inlined: false });
            }
        }
    }
    // What is exported by number alone cannot be bound by name, so it is always possible.
    let named: std::collections::HashSet<_> = pe.exports.iter().map(|export| export.rva).collect();
    for entry in pe.export_data.iter().flat_map(|data| &data.export_address_table) {
        if let goblin::pe::export::ExportAddressTableEntry::ExportRVA(rva) = *entry
            && !named.contains(&(rva as usize))
        {
            layout.add_root(layout.base + u64::from(rva), EdgeKind::Export);
        }
    }
}

fn base_relocations(layout: &mut Layout, table: Range<u64>) -> Option<()> {
    let mut rest = layout.memory.range(table)?;
    loop {
        let page = read_u32(rest, 0)?;
        let size = read_u32(rest, 4)? as usize;
        let (entries, _) = rest.get(8..size)?.as_chunks();
        for entry in entries.iter().map(|&entry| u16::from_le_bytes(entry)) {
            if entry >> 12 == DIR64 {
                layout.mark_as_pointer(layout.base + u64::from(page) + u64::from(entry & 0xfff));
            }
        }
        rest = &rest[size..];
    }
}

fn function_table(layout: &mut Layout, table: Range<u64>) -> Option<()> {
    let table = layout.memory.range(table)?;
    if layout.header.arch == Arch::X86_64 { x86_functions(layout, table) } else { arm64_functions(layout, table) }
}

fn x86_functions(layout: &mut Layout, table: &[u8]) -> Option<()> {
    let base = layout.base;
    for record in table.chunks_exact(12) {
        let start = base + u64::from(read_u32(record, 0)?);
        let end = base + u64::from(read_u32(record, 4)?);
        layout.bounds.push(start..end);
        // A chained record is a later part of the function that it names, and a jump table may be its only way in.
        if let Some(info @ [flags, _, codes, ..]) = layout.memory.from(base + u64::from(read_u32(record, 8)?))
            && flags >> 3 & CHAINED != 0
            && let Some(parent) = read_u32(info, 4 + 2 * usize::from(*codes).next_multiple_of(2))
        {
            layout.unwinds.push(Unwind { from: base + u64::from(parent), to: start });
        }
    }
    Some(())
}

fn arm64_functions(layout: &mut Layout, table: &[u8]) -> Option<()> {
    for record in table.chunks_exact(8) {
        let start = layout.base + u64::from(read_u32(record, 0)?);
        // The second word holds the function's length, or else the address of a record that does.
        let unwind_data = u64::from(read_u32(record, 4)?);
        let words = if unwind_data & 3 == 0 {
            u64::from(layout.memory.u32(layout.base + unwind_data)?) & 0x3ffff
        } else {
            unwind_data >> 2 & 0x7ff
        };
        layout.bounds.push(span(start, 4 * words));
    }
    Some(())
}

/// MinGW leaves a COFF symbol table in what it links.
fn coff_symbols<'a>(pe: &PE, bytes: &'a [u8], layout: &mut Layout<'a>) -> Option<()> {
    let coff = &pe.header.coff_header;
    let table = coff.symbols(bytes).ok()??;
    let strings = coff.strings(bytes).ok()??;
    for (_, short, symbol) in table.iter().filter(|(_, _, symbol)| symbol.derived_type() == 2) {
        let section =
            usize::try_from(symbol.section_number).ok().and_then(|number| pe.sections.get(number.checked_sub(1)?));
        let name = short.or_else(|| strings.get_at(symbol.name_offset()? as usize));
        if let (Some(section), Some(name)) = (section, name) {
            let address = layout.base + u64::from(section.virtual_address) + u64::from(symbol.value);
            layout.symbols.push(Symbol { name: name.into(), address, size: 0, inlined: false });
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    /// One section, at the same address as in the file. Each library imports the same thousand ordinals.
    fn file(libraries: usize) -> Vec<u8> {
        let mut bytes = vec![0; 0x8000];
        let mut put = |at: usize, word: u32| bytes[at..at + 4].copy_from_slice(&word.to_le_bytes());
        let header =
            [(0, 0x5a4d), (0x3c, 0x80), (0x80, 0x4550), (0x84, 0x1_8664), (0x94, 240), (0x98, 0x20b), (0xbc, 0x200)];
        let directory = [(0x104, 16), (0x110, 0x4000), (0x114, 20)];
        let section = [(0x190, 0x7000), (0x194, 0x1000), (0x198, 0x7000), (0x19c, 0x1000)];
        for (at, word) in header.into_iter().chain(directory).chain(section) {
            put(at, word);
        }
        for import in 0..1000 {
            put(0x1004 + 8 * import, 1 << 31);
        }
        for library in (0x4000..).step_by(20).take(libraries) {
            put(library, 0x1000);
            put(library + 12, 0x3000);
            put(library + 16, 0x1000);
        }
        bytes
    }

    #[test]
    fn libraries_that_share_one_long_import_table_are_refused() {
        assert_eq!(super::parse(&file(1)).ok().map(|layout| layout.imports.len()), Some(1000));
        assert!(super::parse(&file(500)).is_err_and(|error| error.to_string().contains("import tables overlap")));
    }
}
