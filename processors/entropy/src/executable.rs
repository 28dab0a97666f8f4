//! The sections of an ELF, PE or Mach-O file, and the structural signs that it is packed.

use crate::bytes::{Bytes, Slice, overlap};
use crate::file::opaque_ranges;
use crate::window::WINDOW;
use goblin::container::Ctx;
use goblin::elf::{Elf, ProgramHeader, SectionHeader, section_header::*};
use proofline_schemas::layer::ExecutableFormat;
use std::ops::Range;

/// PE and Mach-O files are parsed from memory, up to this size.
const MAX_PARSED_BYTES: u64 = 512 << 20;
const MAX_NAME_TABLE_BYTES: u64 = 4 << 20;
const MAX_SECTION_NAME_LENGTH: usize = 64;
/// `ZLIB` and the inflated size stand before the stream of a `.zdebug` section.
const ZDEBUG_HEADER_BYTES: u64 = 12;
/// An unpacking stub lies this close to what it unpacks.
const BESIDE_BYTES: u64 = 4096;
/// Short of a packer's own mark, a file is packed only if this share of it (one in ten) is opaque.
const PACKED_SHARE: u64 = 10;
const PACKER_SECTIONS: [&str; 12] =
    ["upx", "aspack", "adata", "petite", "mpress", "themida", "winlice", "vmp", "enigma", "nsp", "pec1", "xhdr"];

pub struct Section {
    pub name: String,
    pub range: Range<u64>,
    pub executable: bool,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Plain,
    /// Mapped, and neither written nor run.
    Constants,
    /// A compressed stream starts this far in.
    Compressed(u64),
    /// The loader's hash table, for this many symbols, with words of this size in its filter.
    GnuHash {
        symbols: u64,
        word: u64,
        big_endian: bool,
    },
}

#[derive(Default)]
pub struct Layout {
    pub sections: Vec<Section>,
    /// The file ranges that are mapped as code.
    code: Vec<Range<u64>>,
    entry_offset: Option<u64>,
    writable_code: bool,
    has_symbol_table: bool,
    exports_symbols: bool,
}

fn span(offset: impl Into<u64>, length: impl Into<u64>) -> Range<u64> {
    let offset = offset.into();
    offset..offset.saturating_add(length.into())
}

impl Layout {
    /// A file that cannot be parsed has an empty layout, and so no section table.
    pub fn of(file: &dyn Bytes, format: ExecutableFormat) -> Self {
        let whole = || Slice::new(file, 0, MAX_PARSED_BYTES).to_vec().ok();
        let layout = match format {
            ExecutableFormat::Elf => elf(file),
            ExecutableFormat::Pe => whole().and_then(|bytes| pe(&bytes)),
            ExecutableFormat::MachO => whole().and_then(|bytes| mach_o(&bytes)),
        };
        layout.unwrap_or_default()
    }

    /// A window over a dense table also covers the code beside it, so the code is measured on its own bytes.
    fn has_opaque_code_at_entry(&self, file: &dyn Bytes, opaque: &[Range<u64>]) -> bool {
        let Some(entry) = self.entry_offset else { return false };
        let common = |a: &Range<u64>, b: &Range<u64>| a.start.max(b.start)..a.end.min(b.end);
        let within = |distance: u64| entry.saturating_sub(distance)..entry.saturating_add(distance);
        // Every window that touches the entry's surroundings lies within this.
        let measured = within(BESIDE_BYTES + WINDOW as u64);
        let near = opaque.iter().map(|range| common(range, &measured)).filter(|range| !range.is_empty());
        let pieces = near.flat_map(|range| self.code.iter().map(move |code| common(code, &range)));
        pieces.filter(|piece| !common(piece, &within(BESIDE_BYTES)).is_empty()).any(|piece| {
            let code = Slice::new(file, piece.start, piece.end - piece.start);
            opaque_ranges(&code, |_| {}).is_ok_and(|ranges| !ranges.is_empty())
        })
    }

    /// `opaque` is what stayed unexplained.
    pub fn flags(&self, file: &dyn Bytes, opaque: &[Range<u64>]) -> Vec<String> {
        let marks = self.packer_marks(file);
        let mut signs = Vec::new();
        if self.has_opaque_code_at_entry(file, opaque) {
            signs.push("entry-beside-opaque-code");
        }
        if self.writable_code {
            signs.push("writable-code");
        }
        if self.sections.is_empty() {
            signs.push("no-section-table");
        }
        let opaque_bytes = overlap(opaque, &(0..u64::MAX));
        let has_signs = !signs.is_empty() && opaque_bytes * PACKED_SHARE >= file.size();

        let mut flags = Vec::new();
        if opaque_bytes > 0 && (has_signs || !marks.is_empty()) {
            flags.push("packed");
        }
        if !self.has_symbol_table {
            flags.push("stripped");
        }
        if !self.has_symbol_table && !self.exports_symbols {
            flags.push("no-symbols");
        }
        flags.into_iter().chain(signs).map(str::to_owned).chain(marks).collect()
    }

    /// What known packers leave behind: the names of their sections, and UPX's magic near either end of the file.
    fn packer_marks(&self, file: &dyn Bytes) -> Vec<String> {
        let mut marks = Vec::new();
        for section in self.sections.iter().filter(|section| is_packer_section(&section.name)) {
            marks.push(format!("section:{}", section.name));
        }
        let head = Slice::new(file, 0, 1024).to_vec().unwrap_or_default();
        let tail = Slice::new(file, file.size().saturating_sub(256), 256).to_vec().unwrap_or_default();
        let has_magic = |bytes: &[u8]| memchr::memmem::find(bytes, b"UPX!").is_some();
        if has_magic(&head) || has_magic(&tail) {
            marks.push("packer:upx".to_owned());
        }
        marks
    }
}

/// A packer's name, and perhaps a number.
fn is_packer_section(name: &str) -> bool {
    let name = name.trim_start_matches(['.', '_']).to_ascii_lowercase();
    let mut endings = PACKER_SECTIONS.iter().filter_map(|known| name.strip_prefix(known));
    endings.any(|ending| ending.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Reads the headers alone: libraries of a hundred megabytes are common.
fn elf(file: &dyn Bytes) -> Option<Layout> {
    let header = Elf::parse_header(&Slice::new(file, 0, 64).to_vec().ok()?).ok()?;
    let context = Ctx::new(header.container().ok()?, header.endianness().ok()?);
    // goblin takes a table at offset zero to be absent, so each is read with the byte before it.
    let table =
        |offset: u64, count: u16| Slice::new(file, offset.checked_sub(1)?, 1 + 64 * u64::from(count)).to_vec().ok();
    let mut segments = table(header.e_phoff, header.e_phnum)
        .and_then(|bytes| ProgramHeader::parse(&bytes, 1, header.e_phnum.into(), context).ok())
        .unwrap_or_default();
    let headers = table(header.e_shoff, header.e_shnum)
        .and_then(|bytes| SectionHeader::parse(&bytes, 1, header.e_shnum.into(), context).ok())
        .unwrap_or_default();
    segments.retain(|segment| segment.p_type == goblin::elf::program_header::PT_LOAD);

    let names = match headers.get(usize::from(header.e_shstrndx)) {
        Some(table) => {
            Slice::new(file, table.sh_offset, table.sh_size.min(MAX_NAME_TABLE_BYTES)).to_vec().unwrap_or_default()
        }
        None => Vec::new(),
    };
    let word = if context.is_big() { 8 } else { 4 };
    let section = |header: &SectionHeader| {
        let from_name = names.get(header.sh_name..).unwrap_or_default();
        let name = from_name.iter().take(MAX_SECTION_NAME_LENGTH).take_while(|&&byte| byte != 0);
        let name = proofline_schemas::name_from_bytes(&name.copied().collect::<Vec<_>>());
        let role = match header.sh_type {
            SHT_GNU_HASH => {
                let symbols =
                    headers.get(header.sh_link as usize).and_then(|table| table.sh_size.checked_div(table.sh_entsize));
                Role::GnuHash { symbols: symbols.unwrap_or(0), word, big_endian: !context.is_little_endian() }
            }
            _ if header.sh_flags & u64::from(SHF_COMPRESSED) != 0 => Role::Compressed(3 * word),
            _ if name.starts_with(".zdebug") => Role::Compressed(ZDEBUG_HEADER_BYTES),
            _ if name == ".gnu_debugdata" => Role::Compressed(0),
            SHT_PROGBITS if header.is_alloc() && !header.is_writable() => Role::Constants,
            _ => Role::Plain,
        };
        Section { name, range: span(header.sh_offset, header.sh_size), executable: header.is_executable(), role }
    };
    let sections: Vec<_> =
        headers.iter().filter(|header| ![SHT_NULL, SHT_NOBITS].contains(&header.sh_type)).map(section).collect();
    let code = if sections.iter().any(|section| section.executable) {
        code_sections(&sections)
    } else {
        segments
            .iter()
            .filter(|segment| segment.is_executable())
            .map(|segment| span(segment.p_offset, segment.p_filesz))
            .collect()
    };
    let entry = segments
        .iter()
        .find(|segment| header.e_entry != 0 && span(segment.p_vaddr, segment.p_filesz).contains(&header.e_entry));
    let has = |kind| headers.iter().any(|header| header.sh_type == kind);
    Some(Layout {
        entry_offset: entry.map(|segment| segment.p_offset.saturating_add(header.e_entry - segment.p_vaddr)),
        writable_code: segments.iter().any(|segment| segment.is_executable() && segment.is_write()),
        has_symbol_table: has(SHT_SYMTAB),
        exports_symbols: has(SHT_DYNSYM) || sections.iter().any(|section| section.name == ".gopclntab"),
        sections,
        code,
    })
}

fn code_sections(sections: &[Section]) -> Vec<Range<u64>> {
    sections.iter().filter(|section| section.executable).map(|section| section.range.clone()).collect()
}

fn pe(bytes: &[u8]) -> Option<Layout> {
    use goblin::pe::section_table::{IMAGE_SCN_MEM_EXECUTE, IMAGE_SCN_MEM_WRITE};
    let header = goblin::pe::header::Header::parse(bytes).ok()?;
    let mut offset =
        header.dos_header.pe_pointer as usize + 24 + usize::from(header.coff_header.size_of_optional_header);
    let table = header.coff_header.sections(bytes, &mut offset).ok()?;
    let optional = header.optional_header?;
    let entry = u64::from(optional.standard_fields.address_of_entry_point);
    let holder = table.iter().find(|section| span(section.virtual_address, section.size_of_raw_data).contains(&entry));
    let section = |section: &goblin::pe::section_table::SectionTable| Section {
        name: section.name().unwrap_or("?").chars().take(MAX_SECTION_NAME_LENGTH).collect(),
        range: span(section.pointer_to_raw_data, section.size_of_raw_data),
        executable: section.characteristics & IMAGE_SCN_MEM_EXECUTE != 0,
        role: Role::Plain,
    };
    let sections = table.iter().map(section).collect::<Vec<_>>();
    let both = IMAGE_SCN_MEM_EXECUTE | IMAGE_SCN_MEM_WRITE;
    // A .NET assembly keeps its resources in the section of its entry stub.
    let is_managed = optional.data_directories.get_clr_runtime_header().is_some();
    let entry_offset = match holder {
        Some(section) if !is_managed => {
            Some(entry - u64::from(section.virtual_address) + u64::from(section.pointer_to_raw_data))
        }
        _ => None,
    };
    Some(Layout {
        code: code_sections(&sections),
        entry_offset,
        writable_code: table.iter().any(|section| section.characteristics & both == both),
        has_symbol_table: header.coff_header.number_of_symbol_table > 0,
        exports_symbols: is_managed || optional.data_directories.get_export_table().is_some(),
        sections,
    })
}

/// Where the first slice of a fat file starts. `None` for a thin file.
fn first_slice_offset(bytes: &[u8]) -> Option<u64> {
    if bytes.first() != Some(&0xca) {
        return None;
    }
    let fat = goblin::mach::MultiArch::new(bytes).ok()?;
    let slice = fat.iter_arches().next()?.ok()?;
    Some(u64::from(slice.offset))
}

/// The first slice of a fat file.
fn mach_o(bytes: &[u8]) -> Option<Layout> {
    use goblin::mach::constants::{VM_PROT_EXECUTE, VM_PROT_WRITE};
    let base = first_slice_offset(bytes).unwrap_or(0);
    let file = goblin::mach::MachO::parse(bytes.get(base as usize..)?, 0).ok()?;
    let mut layout = Layout::default();
    for segment in &file.segments {
        let executable = segment.initprot & VM_PROT_EXECUTE != 0;
        layout.writable_code |= executable && segment.initprot & VM_PROT_WRITE != 0;
        if span(segment.vmaddr, segment.filesize).contains(&file.entry) && file.entry != 0 {
            layout.entry_offset =
                Some(base.saturating_add(segment.fileoff).saturating_add(file.entry - segment.vmaddr));
        }
        for (section, _) in segment.sections().unwrap_or_default() {
            if section.offset == 0 {
                continue;
            }
            let name = section.name().unwrap_or("?").to_owned();
            let role = if name.starts_with("__zdebug") { Role::Compressed(ZDEBUG_HEADER_BYTES) } else { Role::Plain };
            let executable = section.flags & goblin::mach::constants::S_ATTR_PURE_INSTRUCTIONS != 0;
            layout.sections.push(Section {
                name,
                range: span(base + u64::from(section.offset), section.size),
                executable,
                role,
            });
        }
    }
    layout.code = code_sections(&layout.sections);
    layout.has_symbol_table =
        file.symbols().map_while(Result::ok).any(|(_, symbol)| !symbol.is_global() && !symbol.is_undefined());
    layout.exports_symbols = file.symbols().next().is_some();
    Some(layout)
}
