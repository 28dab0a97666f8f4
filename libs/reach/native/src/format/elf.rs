//! ELF, read as the dynamic loader reads it. Sections only refine what the segments say.

use super::{Definition, Layout, Pointee, Segment, Unreadable, is_noise, malformed, read_u64, span, unwind};
use super::{Format, Header, Import, MAX_NAME_BYTES};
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

fn file_part(bytes: &[u8], offset: u64, size: u64) -> Option<&[u8]> {
    bytes.get(usize::try_from(offset).ok()?..)?.get(..usize::try_from(size).ok()?)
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
    let (size, packed) = (read_u64(stored, 8).filter(|&size| size <= MAX_INFLATED_SECTION)?, stored.get(24..)?);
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
    let name = name.split('@').next().filter(|name| is_function && !name.is_empty())?;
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
        let bytes = file_part(bytes, segment.p_offset, segment.p_filesz).or((segment.p_filesz == 0).then_some(&[]));
        let bytes = bytes.filter(|_| fits).ok_or_else(|| malformed("a segment lies outside the file"))?;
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
    layout.entry =
        Some(elf.entry).filter(|&entry| entry != 0 && (layout.header.is_program || layout.header.needed.is_empty()));
    layout.base = dynamic(&elf, DT_PLTGOT).unwrap_or(0);
    regions(&elf, &mut layout)?;
    if !layout.header.is_program {
        layout.entry = layout.entry.filter(|entry| layout.code.iter().any(|code| code.contains(entry)));
    }
    relocations(&elf, bytes, &mut layout, &imports)?;
    load_roots(&elf, &mut layout);
    let section = elf.section_headers.iter().find(|section| name(&elf, section) == ".eh_frame").map(extent);
    let header = elf.program_headers.iter().find(|segment| segment.p_type == PT_GNU_EH_FRAME);
    let records = section.or_else(|| Some(unwind::records_address(&layout, header?.p_vaddr)?..u64::MAX));
    records.and_then(|records| unwind::read(&mut layout, records));
    layout.symbols.extend(function_symbols(&elf));
    Ok(layout)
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
    let headers = elf.header.e_phoff.saturating_add(u64::from(elf.header.e_phnum) * u64::from(elf.header.e_phentsize));
    for segment in elf.program_headers.iter().filter(|segment| segment.p_type == PT_LOAD) {
        let whole = span(segment.p_vaddr, segment.p_filesz);
        let mut start = whole.start.saturating_add(headers.saturating_sub(segment.p_offset));
        let claimed = sections.iter().map(|section| extent(section)).filter(|range| whole.contains(&range.start));
        for next in claimed.chain(std::iter::once(whole.end..whole.end)) {
            let hidden = start..next.start;
            if hidden.end.saturating_sub(hidden.start) >= if sections.is_empty() { 1 } else { LEAST_HIDDEN_CODE } {
                layout.code.extend(segment.is_executable().then(|| hidden.clone()));
                layout.unmarked_pointers.extend(is_fixed.then_some(hidden));
            }
            start = start.max(next.end);
        }
    }
    Ok(())
}

/// Reads the dynamic symbols. Gives each one's index among the imports, if it is one.
fn link_table<'a>(elf: &Elf<'a>, layout: &mut Layout<'a>) -> Result<Vec<Option<u32>>, Unreadable> {
    let mut versions = HashMap::new();
    for file in elf.verneed.iter().flat_map(|table| table.iter()).take(1 << 10) {
        versions.extend(file.iter().take(1 << 10).map(|version| (version.vna_other, version.vna_name)));
    }
    for version in elf.verdef.iter().flat_map(|table| table.iter()).take(1 << 15).filter(|version| version.vd_ndx > 1) {
        versions.extend(version.iter().next().map(|name| (version.vd_ndx, name.vda_name)));
    }
    let mut relocated = vec![None; elf.dynsyms.len()];
    for relocation in elf.dynrelas.iter().chain(&elf.dynrels).chain(&elf.pltrelocs).filter(|r| r.r_sym != 0) {
        let slot = relocated.get_mut(relocation.r_sym).ok_or_else(|| malformed("a relocation names no symbol"))?;
        let copies = matches!(relocation.r_type, R_X86_64_COPY | R_AARCH64_COPY);
        *slot = Some(copies || *slot == Some(true));
    }
    let symbolic =
        dynamic(elf, DT_SYMBOLIC).is_some() || dynamic(elf, DT_FLAGS).is_some_and(|flags| flags & DF_SYMBOLIC != 0);
    let (mut imports, mut name_bytes) = (Vec::new(), 0);
    for (index, sym) in elf.dynsyms.iter().enumerate() {
        let name = elf.dynstrtab.get_at(sym.st_name).ok_or_else(|| malformed("a dynamic symbol has no name"))?;
        let version = elf.versym.as_ref().and_then(|table| versions.get(&table.get_at(index)?.version()));
        let version = version.and_then(|&at| elf.dynstrtab.get_at(at)).unwrap_or_default();
        name_bytes += name.len() + version.len();
        if name_bytes > MAX_NAME_BYTES {
            return Err(Unreadable::Limit("symbol names"));
        }
        let (defined, copied) = (sym.st_shndx != 0, relocated.get(index).copied().flatten());
        let preemptible = sym.st_bind() != STB_LOCAL && sym.st_visibility() == STV_DEFAULT && !symbolic;
        let imported = copied == Some(true) || if defined { copied.is_some() && preemptible } else { index != 0 };
        imports.push(imported.then_some(layout.imports.len() as u32));
        if imported {
            let (name, version) = (name.to_owned(), version.to_owned());
            layout.imports.push(Import { name, version, copied: copied == Some(true), defined });
        }
        if defined && sym.st_bind() != STB_LOCAL {
            // A program's own code, and glibc's through hidden aliases, may reach an object from a neighbour's address.
            let apart =
                sym.st_type() == STT_OBJECT && preemptible && !layout.header.is_program && elf.interpreter.is_none();
            let (object_size, is_ifunc) = (if apart { sym.st_size } else { 0 }, sym.st_type() == STT_GNU_IFUNC);
            let address = if sym.st_type() == STT_TLS { 0 } else { sym.st_value };
            layout.exports.push(Definition { name, version, address, object_size, is_ifunc });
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
    for relocation in elf.dynrelas.iter().chain(&elf.dynrels).chain(&elf.pltrelocs).chain(own) {
        let at = relocation.r_offset;
        let addend = relocation.r_addend.map(|addend| addend as u64).or_else(|| layout.memory.u64(at)).unwrap_or(0);
        let sym = elf.dynsyms.get(relocation.r_sym).filter(|_| relocation.r_sym != 0).unwrap_or_default();
        let pointee = match (imports.get(relocation.r_sym), relocation.r_type) {
            (_, R_X86_64_NONE) => continue,
            (Some(&Some(import)), _) => Pointee::Import(import),
            (_, R_X86_64_DTPMOD64 | R_X86_64_DTPOFF64 | R_X86_64_TPOFF64 | R_X86_64_TLSDESC) => continue,
            (_, R_AARCH64_TLS_DTPMOD..=R_AARCH64_TLSDESC) => continue,
            (_, R_X86_64_JUMP_SLOT | R_AARCH64_JUMP_SLOT) => Pointee::Address(sym.st_value),
            _ => Pointee::Address(sym.st_value.wrapping_add(addend)),
        };
        let resolves =
            matches!(relocation.r_type, R_X86_64_IRELATIVE | R_AARCH64_IRELATIVE) || sym.st_type() == STT_GNU_IFUNC;
        layout.roots.extend(resolves.then_some((pointee, EdgeKind::Ifunc)));
        layout.pointers.push((at, pointee));
    }
    if let Some((start, size)) = dynamic(elf, DT_RELR).zip(dynamic(elf, DT_RELRSZ)).filter(|&(_, size)| size > 0) {
        let table = layout.memory.range(span(start, size)).ok_or_else(|| malformed("DT_RELR lies outside the file"))?;
        let mut next = 0u64;
        for word in table.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)) {
            // An even word is an address. An odd one is a bitmap of the 63 words that follow the last.
            let (first, bits, count) = if word & 1 == 0 { (word, 1, 1) } else { (next, word >> 1, 63) };
            let places = (0..count).filter(|bit| bits >> bit & 1 == 1).map(|bit| first.wrapping_add(8 * bit));
            layout.pointers.extend(places.filter_map(|at| Some((at, Pointee::Address(layout.memory.u64(at)?)))));
            next = first.wrapping_add(8 * count);
            if layout.pointers.len() > bytes.len() / 4 {
                return Err(Unreadable::Limit("relocations"));
            }
        }
    }
    if (0x6000_000f..=0x6000_0012).chain([0x6fff_e000]).any(|tag| dynamic(elf, tag).is_some()) {
        return Err(malformed("its relocations are packed in Android's way"));
    }
    layout.pointers.sort_by_key(|&(at, _)| at);
    if elf.header.e_type == ET_EXEC {
        let slots = layout.slots.iter().filter(|&range| layout.memory.range(range.clone()).is_some());
        let unmarked = slots.flat_map(|range| range.clone().step_by(8)).filter(|&at| layout.pointer_at(at).is_none());
        let filled: Vec<_> = unmarked.filter_map(|at| Some((at, Pointee::Address(layout.memory.u64(at)?)))).collect();
        layout.pointers.extend(filled);
        layout.pointers.sort_by_key(|&(at, _)| at);
    }
    if layout.stubs.is_empty() {
        // With no section to mark the PLT, its lazy halves are found through the slots that point at them.
        let lazy = elf.pltrelocs.iter().filter_map(|relocation| layout.memory.u64(relocation.r_offset));
        layout.roots.extend(lazy.map(|address| (Pointee::Address(address), EdgeKind::Loader)));
    }
    Ok(())
}

fn load_roots(elf: &Elf, layout: &mut Layout) {
    for (tag, kind) in [(DT_INIT, EdgeKind::Init), (DT_FINI, EdgeKind::Fini)] {
        layout.roots.extend(dynamic(elf, tag).map(|address| (Pointee::Address(address), kind)));
    }
    let tables = [
        (DT_PREINIT_ARRAY, DT_PREINIT_ARRAYSZ, ".preinit_array", EdgeKind::Init),
        (DT_INIT_ARRAY, DT_INIT_ARRAYSZ, ".init_array", EdgeKind::Init),
        (DT_FINI_ARRAY, DT_FINI_ARRAYSZ, ".fini_array", EdgeKind::Fini),
        (u64::MAX, u64::MAX, ".ctors", EdgeKind::Init),
        (u64::MAX, u64::MAX, ".dtors", EdgeKind::Fini),
    ];
    for (start, size, section, kind) in tables {
        let tagged = dynamic(elf, start).zip(dynamic(elf, size)).map(|(start, size)| span(start, size));
        if let Some(table) = tagged.or_else(|| elf.section_headers.iter().find(|s| name(elf, s) == section).map(extent))
        {
            layout.root_table(table, kind);
        }
    }
}
