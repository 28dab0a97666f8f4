//! ELF, read as the dynamic loader reads it. Sections only refine what the segments say.

use super::{Definition, Layout, Pointee, Segment, Unreadable, is_noise, malformed, read_u64, span, unwind};
use super::{Format, Header, Import, MAX_NAME_BYTES, Pointer, Root, file_part};
use goblin::elf::dynamic::*;
use goblin::elf::header::{EM_AARCH64, EM_X86_64, ET_DYN, ET_EXEC};
use goblin::elf::program_header::{PT_DYNAMIC, PT_GNU_EH_FRAME, PT_LOAD};
use goblin::elf::reloc::*;
use goblin::elf::section_header::{SHF_COMPRESSED, SHT_NOBITS, SHT_PROGBITS};
use goblin::elf::sym::{STB_LOCAL, STT_FUNC, STT_GNU_IFUNC, STT_OBJECT, STT_TLS, STV_DEFAULT};
use goblin::elf::{Elf, SectionHeader, Sym};
use proofline_callgraph::{Arch, EdgeKind, Symbol};
use std::borrow::Cow;
use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;

const DT_RELRSZ: u64 = 35;
const DT_RELR: u64 = 36;
const DT_AUXILIARY: u64 = 0x7fff_fffd;
const DT_FILTER: u64 = 0x7fff_ffff;
const MAX_SEGMENTS: usize = 64;
const MAX_CODE_SECTIONS: usize = 256;
const MAX_INFLATED_SECTION: u64 = 256 << 20;
/// Executable bytes that no section claims count as code from this length.
const LEAST_HIDDEN_CODE: u64 = 64;

fn name<'a>(elf: &Elf<'a>, section: &SectionHeader) -> &'a str {
    elf.shdr_strtab.get_at(section.sh_name).unwrap_or_default()
}

fn extent(section: &SectionHeader) -> Range<u64> {
    span(section.sh_addr, section.sh_size)
}

fn section_named<'e>(elf: &'e Elf, wanted: &str) -> Option<&'e SectionHeader> {
    elf.section_headers.iter().find(|section| name(elf, section) == wanted)
}

/// A table whose address and size are in two dynamic entries.
fn dynamic_table(elf: &Elf, address_tag: u64, size_tag: u64) -> Option<Range<u64>> {
    Some(span(dynamic(elf, address_tag)?, dynamic(elf, size_tag)?))
}

fn dynamic_relocations(elf: &Elf) -> impl Iterator<Item = Reloc> {
    elf.dynrelas.iter().chain(&elf.dynrels).chain(&elf.pltrelocs)
}

fn dynamic(elf: &Elf, tag: u64) -> Option<u64> {
    elf.dynamic.as_ref()?.dyns.iter().find(|entry| entry.d_tag == tag).map(|entry| entry.d_val)
}

/// A section's content, inflated if it is compressed.
pub(crate) fn section_bytes<'a>(elf: &Elf, bytes: &'a [u8], wanted: &str) -> Option<Cow<'a, [u8]>> {
    let section = elf.section_headers.iter().find(|s| name(elf, s) == wanted && s.sh_type != SHT_NOBITS)?;
    let stored = file_part(bytes, section.sh_offset, section.sh_size)?;
    if section.sh_flags & u64::from(SHF_COMPRESSED) == 0 {
        return Some(Cow::Borrowed(stored));
    }
    let size = read_u64(stored, 8).filter(|&size| size <= MAX_INFLATED_SECTION)?;
    let packed = stored.get(24..)?;
    let mut plain = Vec::new();
    match stored.first()? {
        1 => flate2::read::ZlibDecoder::new(packed).take(size).read_to_end(&mut plain).ok()?,
        _ => zstd::Decoder::new(packed).ok()?.take(size).read_to_end(&mut plain).ok()?,
    };
    Some(Cow::Owned(plain))
}

/// The functions in an ELF file's full symbol table.
pub(crate) fn function_symbols<'a>(elf: &Elf<'a>) -> Vec<Symbol<'a>> {
    elf.syms.iter().filter_map(|sym| function(&sym, elf.strtab.get_at(sym.st_name)?)).collect()
}

fn function<'a>(sym: &Sym, name: &'a str) -> Option<Symbol<'a>> {
    let is_function = matches!(sym.st_type(), STT_FUNC | STT_GNU_IFUNC) && sym.st_shndx != 0;
    let name = name.split('@').next()?;
    if !is_function || name.is_empty() {
        return None;
    }
    Some(Symbol { name: name.into(), address: sym.st_value, size: sym.st_size, inlined: false })
}

impl Header {
    pub(crate) fn elf_build_id(elf: &Elf, bytes: &[u8]) -> Option<String> {
        let tables = [elf.iter_note_sections(bytes, Some(".note.gnu.build-id")), elf.iter_note_headers(bytes)];
        let mut notes = tables.into_iter().flatten().flat_map(|notes| notes.map_while(Result::ok));
        let note = notes.find(|note| note.name == "GNU" && note.n_type == goblin::elf::note::NT_GNU_BUILD_ID)?;
        Some(format!("gnu-build-id:{}", const_hex::encode(note.desc.get(..64).unwrap_or(note.desc))))
    }
}

fn header(elf: &Elf, bytes: &[u8]) -> Header {
    let arch = match (elf.header.e_machine, elf.is_64 && elf.little_endian) {
        (EM_X86_64, true) => Arch::X86_64,
        (EM_AARCH64, true) => Arch::Arm64,
        (machine, _) => Arch::Other(machine),
    };
    let directories = |lists: &[&str]| lists.iter().flat_map(|list| list.split(':')).map(str::to_owned).collect();
    let filters =
        [DT_FILTER, DT_AUXILIARY].into_iter().filter_map(|tag| elf.dynstrtab.get_at(dynamic(elf, tag)? as usize));
    let is_pie = dynamic(elf, DT_FLAGS_1).is_some_and(|flags| flags & DF_1_PIE != 0);
    Header {
        format: Format::Elf,
        arch,
        build_id: Header::elf_build_id(elf, bytes),
        is_program: elf.header.e_type == ET_EXEC || is_pie || (elf.interpreter.is_some() && elf.soname.is_none()),
        soname: elf.soname.map(str::to_owned),
        loader: elf.interpreter.map(str::to_owned),
        needed: elf.libraries.iter().copied().chain(filters).map(str::to_owned).collect(),
        rpath: if elf.runpaths.is_empty() { directories(&elf.rpaths) } else { Vec::new() },
        runpath: directories(&elf.runpaths),
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Layout<'_>, Unreadable> {
    let elf = Elf::parse(bytes)?;
    if !matches!(elf.header.e_type, ET_EXEC | ET_DYN) {
        return Err(malformed("it is neither a program nor a shared library"));
    }
    let mut layout = Layout { header: header(&elf, bytes), ..Layout::default() };
    for segment in elf.program_headers.iter().filter(|segment| segment.p_type == PT_LOAD) {
        let fits = layout.memory.segments.len() < MAX_SEGMENTS && segment.p_vaddr < 1 << 62;
        let content =
            if segment.p_filesz == 0 { Some(&[][..]) } else { file_part(bytes, segment.p_offset, segment.p_filesz) };
        let bytes = match content {
            Some(bytes) if fits => bytes,
            _ => return Err(malformed("a segment lies outside the file")),
        };
        layout.memory.segments.push(Segment { address: segment.p_vaddr, bytes, writable: segment.is_write() });
    }
    if layout.memory.segments.is_empty() {
        return Err(malformed("it has no segment to load"));
    }
    if elf.section_headers.is_empty() && elf.libraries.is_empty() {
        let marked = memchr::memmem::find(&bytes[..bytes.len().min(1024)], b"UPX!").is_some();
        if marked || layout.memory.segments.iter().any(|segment| is_noise(segment.bytes)) {
            return Err(Unreadable::Packed("it has no section table, and holds compressed data"));
        }
    }
    let imports = link_table(&elf, &mut layout)?;
    if let Arch::Other(_) = layout.header.arch {
        return Ok(layout);
    }
    if elf.entry != 0 && (layout.header.is_program || layout.header.needed.is_empty()) {
        layout.entry = Some(elf.entry);
    }
    layout.base = dynamic(&elf, DT_PLTGOT).unwrap_or(0);
    regions(&elf, &mut layout)?;
    if !layout.header.is_program {
        layout.entry = layout.entry.filter(|entry| layout.code.iter().any(|code| code.contains(entry)));
    }
    relocations(&elf, bytes, &mut layout, &imports)?;
    load_roots(&elf, &mut layout);
    if let Some(records) = eh_frame(&elf, &layout) {
        unwind::read(&mut layout, records);
    }
    layout.symbols.extend(function_symbols(&elf));
    Ok(layout)
}

/// Where the unwind records are. With no section table only their start is known.
fn eh_frame(elf: &Elf, layout: &Layout) -> Option<Range<u64>> {
    if let Some(section) = section_named(elf, ".eh_frame") {
        return Some(extent(section));
    }
    let header = elf.program_headers.iter().find(|segment| segment.p_type == PT_GNU_EH_FRAME)?;
    Some(unwind::records_address(layout, header.p_vaddr)?..u64::MAX)
}

/// Sorts the address space into code, stubs, slots and data.
fn regions(elf: &Elf, layout: &mut Layout) -> Result<(), Unreadable> {
    let mut sections: Vec<_> = elf.section_headers.iter().filter(|s| s.is_alloc() && s.sh_type != SHT_NOBITS).collect();
    sections.sort_by_key(|section| section.sh_addr);
    let is_fixed = elf.header.e_type == ET_EXEC;
    for section in &sections {
        match name(elf, section) {
            ".plt" | ".plt.got" | ".plt.sec" | ".iplt" if section.is_executable() => layout.stubs.push(extent(section)),
            ".got" | ".got.plt" => layout.slots.push(extent(section)),
            _ if section.is_executable() => layout.code.push(extent(section)),
            ".eh_frame" | ".eh_frame_hdr" | ".gopclntab" => {}
            _ if is_fixed && section.sh_type == SHT_PROGBITS => layout.unmarked_pointers.push(extent(section)),
            _ => {}
        }
    }
    if layout.code.len() + layout.stubs.len() + layout.slots.len() + layout.unmarked_pointers.len() > MAX_CODE_SECTIONS
    {
        return Err(Unreadable::Limit("sections"));
    }
    let least_hidden = if sections.is_empty() { 1 } else { LEAST_HIDDEN_CODE };
    let headers = elf.header.e_phoff.saturating_add(u64::from(elf.header.e_phnum) * u64::from(elf.header.e_phentsize));
    for segment in elf.program_headers.iter().filter(|segment| segment.p_type == PT_LOAD) {
        let whole = span(segment.p_vaddr, segment.p_filesz);
        let mut start = whole.start.saturating_add(headers.saturating_sub(segment.p_offset));
        let claimed = sections.iter().map(|section| extent(section)).filter(|range| whole.contains(&range.start));
        for next in claimed.chain(std::iter::once(whole.end..whole.end)) {
            let hidden = start..next.start;
            if hidden.end.saturating_sub(hidden.start) >= least_hidden {
                if segment.is_executable() {
                    layout.code.push(hidden.clone());
                }
                if is_fixed {
                    layout.unmarked_pointers.push(hidden);
                }
            }
            start = start.max(next.end);
        }
    }
    Ok(())
}

/// The offset of each symbol version's name in the dynamic strings, by the version's index.
fn version_names(elf: &Elf) -> HashMap<u16, usize> {
    let mut versions = HashMap::new();
    for file in elf.verneed.iter().flat_map(|table| table.iter()).take(1 << 10) {
        versions.extend(file.iter().take(1 << 10).map(|version| (version.vna_other, version.vna_name)));
    }
    for version in elf.verdef.iter().flat_map(|table| table.iter()).take(1 << 15) {
        if version.vd_ndx > 1
            && let Some(name) = version.iter().next()
        {
            versions.insert(version.vd_ndx, name.vda_name);
        }
    }
    versions
}

/// How relocations use a dynamic symbol. A later variant outranks an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SymbolUse {
    Unused,
    Referenced,
    Copied,
}

fn symbol_uses(elf: &Elf) -> Result<Vec<SymbolUse>, Unreadable> {
    let mut uses = vec![SymbolUse::Unused; elf.dynsyms.len()];
    for relocation in dynamic_relocations(elf).filter(|relocation| relocation.r_sym != 0) {
        let known = uses.get_mut(relocation.r_sym).ok_or_else(|| malformed("a relocation names no symbol"))?;
        let this_use = match relocation.r_type {
            R_X86_64_COPY | R_AARCH64_COPY => SymbolUse::Copied,
            _ => SymbolUse::Referenced,
        };
        *known = this_use.max(*known);
    }
    Ok(uses)
}

/// Reads the dynamic symbols. Gives each one's index among the imports, if it is one.
fn link_table<'a>(elf: &Elf<'a>, layout: &mut Layout<'a>) -> Result<Vec<Option<u32>>, Unreadable> {
    let versions = version_names(elf);
    let uses = symbol_uses(elf)?;
    let symbolic =
        dynamic(elf, DT_SYMBOLIC).is_some() || dynamic(elf, DT_FLAGS).is_some_and(|flags| flags & DF_SYMBOLIC != 0);
    let mut imports = Vec::new();
    let mut name_bytes = 0;
    for (index, sym) in elf.dynsyms.iter().enumerate() {
        let name = elf.dynstrtab.get_at(sym.st_name).ok_or_else(|| malformed("a dynamic symbol has no name"))?;
        let version = elf.versym.as_ref().and_then(|table| versions.get(&table.get_at(index)?.version()));
        let version = version.and_then(|&at| elf.dynstrtab.get_at(at)).unwrap_or_default();
        name_bytes += name.len() + version.len();
        if name_bytes > MAX_NAME_BYTES {
            return Err(Unreadable::Limit("symbol names"));
        }
        let defined = sym.st_shndx != 0;
        let preemptible = sym.st_bind() != STB_LOCAL && sym.st_visibility() == STV_DEFAULT && !symbolic;
        let symbol_use = uses.get(index).copied().unwrap_or(SymbolUse::Unused);
        let is_imported = match symbol_use {
            SymbolUse::Copied => true,
            _ if !defined => index != 0,
            SymbolUse::Referenced => preemptible,
            SymbolUse::Unused => false,
        };
        if is_imported {
            imports.push(Some(layout.imports.len() as u32));
            let copied = symbol_use == SymbolUse::Copied;
            layout.imports.push(Import { name: name.to_owned(), version: version.to_owned(), copied, defined });
        } else {
            imports.push(None);
        }
        if defined && sym.st_bind() != STB_LOCAL {
            // A program's own code, and glibc's through hidden aliases, may reach an object from a neighbour's address.
            let is_apart =
                sym.st_type() == STT_OBJECT && preemptible && !layout.header.is_program && elf.interpreter.is_none();
            layout.exports.push(Definition {
                name,
                version,
                address: if sym.st_type() == STT_TLS { 0 } else { sym.st_value },
                object_size: if is_apart { sym.st_size } else { 0 },
                is_ifunc: sym.st_type() == STT_GNU_IFUNC,
            });
        }
        layout.symbols.extend(function(&sym, name));
    }
    Ok(imports)
}

fn relocations(elf: &Elf, bytes: &[u8], layout: &mut Layout, imports: &[Option<u32>]) -> Result<(), Unreadable> {
    // A static program has no dynamic section, and applies the relocations of its ifuncs itself.
    let is_static = !elf.program_headers.iter().any(|segment| segment.p_type == PT_DYNAMIC);
    let is_loaded = |index: usize| is_static && elf.section_headers.get(index).is_some_and(SectionHeader::is_alloc);
    let own = elf.shdr_relocs.iter().filter(|(index, _)| is_loaded(*index)).take(4).flat_map(|(_, table)| table.iter());
    for relocation in dynamic_relocations(elf).chain(own) {
        apply_relocation(elf, &relocation, layout, imports);
    }
    if let Some(start) = dynamic(elf, DT_RELR)
        && let Some(size @ 1..) = dynamic(elf, DT_RELRSZ)
    {
        packed_relocations(span(start, size), layout, bytes.len() / 4)?;
    }
    if (0x6000_000f..=0x6000_0012).chain([0x6fff_e000]).any(|tag| dynamic(elf, tag).is_some()) {
        return Err(malformed("its relocations are packed in Android's way"));
    }
    layout.sort_pointers();
    if elf.header.e_type == ET_EXEC {
        // At a fixed address, the linker fills some slots itself and leaves no relocation for them.
        let slots = layout.slots.iter().filter(|&range| layout.memory.range(range.clone()).is_some());
        let words = slots.flat_map(|range| range.clone().step_by(8));
        let unmarked: Vec<u64> = words.filter(|&at| layout.pointer_at(at).is_none()).collect();
        for at in unmarked {
            layout.mark_as_pointer(at);
        }
        layout.sort_pointers();
    }
    if layout.stubs.is_empty() {
        // With no section to mark the PLT, its lazy halves are found through the slots that point at them.
        for relocation in elf.pltrelocs.iter() {
            if let Some(lazy_half) = layout.memory.u64(relocation.r_offset) {
                layout.add_root(lazy_half, EdgeKind::Loader);
            }
        }
    }
    Ok(())
}

fn apply_relocation(elf: &Elf, relocation: &Reloc, layout: &mut Layout, imports: &[Option<u32>]) {
    let at = relocation.r_offset;
    let addend = match relocation.r_addend {
        Some(addend) => addend as u64,
        None => layout.memory.u64(at).unwrap_or(0),
    };
    let sym =
        if relocation.r_sym == 0 { Sym::default() } else { elf.dynsyms.get(relocation.r_sym).unwrap_or_default() };
    let pointee = match (imports.get(relocation.r_sym), relocation.r_type) {
        (_, R_X86_64_NONE) => return,
        (Some(&Some(import)), _) => Pointee::Import(import),
        (_, R_X86_64_DTPMOD64 | R_X86_64_DTPOFF64 | R_X86_64_TPOFF64 | R_X86_64_TLSDESC) => return,
        (_, R_AARCH64_TLS_DTPMOD..=R_AARCH64_TLSDESC) => return,
        (_, R_X86_64_JUMP_SLOT | R_AARCH64_JUMP_SLOT) => Pointee::Address(sym.st_value),
        _ => Pointee::Address(sym.st_value.wrapping_add(addend)),
    };
    if matches!(relocation.r_type, R_X86_64_IRELATIVE | R_AARCH64_IRELATIVE) || sym.st_type() == STT_GNU_IFUNC {
        layout.roots.push(Root { pointee, kind: EdgeKind::Ifunc });
    }
    layout.pointers.push(Pointer { at, pointee });
}

/// Reads `DT_RELR`. An even word is an address, and an odd one is a bitmap of the 63 words that follow the last.
fn packed_relocations(table: Range<u64>, layout: &mut Layout, most_pointers: usize) -> Result<(), Unreadable> {
    let table = layout.memory.range(table).ok_or_else(|| malformed("DT_RELR lies outside the file"))?;
    let (words, _) = table.as_chunks();
    let mut next = 0u64;
    for word in words.iter().map(|&word| u64::from_le_bytes(word)) {
        if word & 1 == 0 {
            layout.mark_as_pointer(word);
            next = word.wrapping_add(8);
        } else {
            let bitmap = word >> 1;
            for bit in (0..63).filter(|bit| bitmap >> bit & 1 == 1) {
                layout.mark_as_pointer(next.wrapping_add(8 * bit));
            }
            next = next.wrapping_add(8 * 63);
        }
        if layout.pointers.len() > most_pointers {
            return Err(Unreadable::Limit("relocations"));
        }
    }
    Ok(())
}

/// Adds the functions that run when the file is loaded or unloaded.
fn load_roots(elf: &Elf, layout: &mut Layout) {
    for (tag, kind) in [(DT_INIT, EdgeKind::Init), (DT_FINI, EdgeKind::Fini)] {
        if let Some(address) = dynamic(elf, tag) {
            layout.add_root(address, kind);
        }
    }
    // The last two tables have no dynamic tag of their own.
    const NO_TAG: u64 = u64::MAX;
    let tables = [
        (DT_PREINIT_ARRAY, DT_PREINIT_ARRAYSZ, ".preinit_array", EdgeKind::Init),
        (DT_INIT_ARRAY, DT_INIT_ARRAYSZ, ".init_array", EdgeKind::Init),
        (DT_FINI_ARRAY, DT_FINI_ARRAYSZ, ".fini_array", EdgeKind::Fini),
        (NO_TAG, NO_TAG, ".ctors", EdgeKind::Init),
        (NO_TAG, NO_TAG, ".dtors", EdgeKind::Fini),
    ];
    for (address_tag, size_tag, section, kind) in tables {
        let tagged = dynamic_table(elf, address_tag, size_tag);
        if let Some(table) = tagged.or_else(|| section_named(elf, section).map(extent)) {
            layout.root_table(table, kind);
        }
    }
}
