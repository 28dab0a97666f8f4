//! PE, the format of Windows.

use super::{Definition, Layout, Pointee, Segment, Unreadable, malformed, read_u32, span};
use super::{Format, Header, Import};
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
    /// A debug GUID's bytes as the file holds them.
    pub(crate) fn pe_build_id(guid: [u8; 16]) -> String {
        let parts = [&[3, 2, 1, 0][..], &[5, 4], &[7, 6], &[8, 9], &[10, 11, 12, 13, 14, 15]];
        format!(
            "pe-guid:{}",
            parts.map(|part| const_hex::encode(part.iter().map(|&at| guid[at]).collect::<Vec<_>>())).join("-")
        )
    }
}

/// goblin copies each library's tables, so a small file whose libraries all share one long table would fill memory.
fn imports_outnumber_bytes(bytes: &[u8], options: &ParseOptions) -> Option<bool> {
    let header = goblin::pe::header::Header::parse(bytes).ok()?;
    let (coff, optional) = (header.coff_header, header.optional_header?);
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
    (options.parse_attribute_certificates, options.parse_resources) = (false, false);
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
    let (functions, exports) = (extent(directories.get_exception_table()), extent(directories.get_export_table()));
    let relocations = extent(directories.get_base_relocation_table());
    for section in &pe.sections {
        let has = |flag| section.characteristics & flag != 0;
        let size = if section.virtual_size == 0 {
            section.size_of_raw_data
        } else {
            section.size_of_raw_data.min(section.virtual_size)
        };
        let content = bytes.get(section.pointer_to_raw_data as usize..).and_then(|rest| rest.get(..size as usize));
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
            layout.unmarked_pointers.extend(relocations.is_empty().then(|| range.clone()));
            // Exception handlers and their funclets are named by offset, in tables of many private formats.
            let parts = without(range, &functions).into_iter().flat_map(|part| without(part, &exports));
            layout.unmarked_offsets.extend(parts.filter(|part| !part.is_empty()));
        }
    }
    layout.entry = (pe.entry != 0).then(|| base + u64::from(pe.entry));
    base_relocations(&mut layout, relocations);
    function_table(&mut layout, functions);
    let callbacks = pe.tls_data.iter().flat_map(|tls| &tls.callbacks);
    layout.roots.extend(callbacks.map(|&address| (Pointee::Address(address), EdgeKind::Init)));
    layout.roots.extend(layout.entry.filter(|_| pe.is_lib).map(|address| (Pointee::Address(address), EdgeKind::Init)));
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
        layout.pointers.push((slot, Pointee::Import(layout.imports.len() as u32)));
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
                layout.roots.push((Pointee::Import(layout.imports.len() as u32), EdgeKind::Loader));
                layout.imports.push(Import { name: name.to_string(), ..Import::default() });
                layout.header.needed.push(format!("{lib}.dll"));
            }
            Some(Reexport::DLLOrdinal { lib, .. }) => layout.header.needed.push(format!("{lib}.dll")),
            None => {
                let (name, address) = (export.name.unwrap_or_default(), layout.base.wrapping_add(export.rva as u64));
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
            layout.roots.push((Pointee::Address(layout.base + u64::from(rva)), EdgeKind::Export));
        }
    }
}

fn base_relocations(layout: &mut Layout, table: Range<u64>) -> Option<()> {
    let mut rest = layout.memory.range(table)?;
    loop {
        let (page, size) = (read_u32(rest, 0)?, read_u32(rest, 4)? as usize);
        let entries = rest.get(8..size)?.as_chunks().0.iter().map(|&entry| u16::from_le_bytes(entry));
        let places =
            entries.filter(|entry| entry >> 12 == DIR64).map(|e| layout.base + u64::from(page) + u64::from(e & 0xfff));
        layout.pointers.extend(places.filter_map(|at| Some((at, Pointee::Address(layout.memory.u64(at)?)))));
        rest = &rest[size..];
    }
}

fn function_table(layout: &mut Layout, table: Range<u64>) -> Option<()> {
    let (base, is_x86) = (layout.base, layout.header.arch == Arch::X86_64);
    for record in layout.memory.range(table)?.chunks_exact(if is_x86 { 12 } else { 8 }) {
        let (start, second) = (base + u64::from(read_u32(record, 0)?), u64::from(read_u32(record, 4)?));
        if !is_x86 {
            let words = if second & 3 == 0 {
                u64::from(layout.memory.u32(base + second)?) & 0x3ffff
            } else {
                second >> 2 & 0x7ff
            };
            layout.bounds.push(span(start, 4 * words));
            continue;
        }
        layout.bounds.push(start..base + second);
        // A chained record is a later part of the function that it names, and a jump table may be its only way in.
        if let Some(info @ [flags, _, codes, ..]) = layout.memory.from(base + u64::from(read_u32(record, 8)?))
            && flags >> 3 & CHAINED != 0
        {
            let parent = read_u32(info, 4 + 2 * usize::from(*codes).next_multiple_of(2));
            layout.unwinds.extend(parent.map(|parent| (base + u64::from(parent), start)));
        }
    }
    Some(())
}

/// MinGW leaves a COFF symbol table in what it links.
fn coff_symbols<'a>(pe: &PE, bytes: &'a [u8], layout: &mut Layout<'a>) -> Option<()> {
    let coff = &pe.header.coff_header;
    let (table, strings) = (coff.symbols(bytes).ok()??, coff.strings(bytes).ok()??);
    for (_, short, symbol) in table.iter().filter(|(_, _, symbol)| symbol.derived_type() == 2) {
        let section =
            usize::try_from(symbol.section_number).ok().and_then(|number| pe.sections.get(number.checked_sub(1)?));
        if let Some((section, name)) = section.zip(short.or_else(|| strings.get_at(symbol.name_offset()? as usize))) {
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
        header.into_iter().chain(directory).chain(section).for_each(|(at, word)| put(at, word));
        (0..1000).for_each(|import| put(0x1004 + 8 * import, 1 << 31));
        for at in (0x4000..).step_by(20).take(libraries) {
            [(0, 0x1000), (12, 0x3000), (16, 0x1000)].into_iter().for_each(|(field, word)| put(at + field, word));
        }
        bytes
    }

    #[test]
    fn libraries_that_share_one_long_import_table_are_refused() {
        assert_eq!(super::parse(&file(1)).ok().map(|layout| layout.imports.len()), Some(1000));
        assert!(super::parse(&file(500)).is_err_and(|error| error.to_string().contains("import tables overlap")));
    }
}
