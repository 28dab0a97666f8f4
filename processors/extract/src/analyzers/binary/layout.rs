//! Where a binary's sections lie. goblin wants the whole file in memory; this reads a few kilobytes of each.

use crate::analyzers::byte_order::ByteOrder;
use crate::analyzers::{Candidate, Problem};
use proofline_schemas::layer::ExecutableFormat;

const HEAD_BYTES: u64 = 16 << 10;
const MAX_TABLE_BYTES: u64 = 1 << 20;
const MAX_NOTES: usize = 16;

const ELF_CLASS_64: u8 = 2;
const ELF_DATA_BIG_ENDIAN: u8 = 2;
const ET_EXEC: u64 = 2;
const ET_DYN: u64 = 3;
const PT_LOAD: u64 = 1;
const PT_NOTE: u64 = 4;
const PF_X: u64 = 1;
const PF_W: u64 = 2;

#[derive(Clone, Default)]
pub struct Region {
    pub name: String,
    pub address: u64,
    pub offset: u64,
    pub size: u64,
}

#[derive(Default)]
pub struct Layout {
    pub order: ByteOrder,
    /// Not an object file or a core dump.
    pub loadable: bool,
    sections: Vec<Region>,
    /// What is mapped into memory.
    mapped: Vec<Region>,
    pub notes: Vec<Region>,
    /// The first writable data.
    pub data: Option<Region>,
}

fn name_at(bytes: &[u8], at: usize, length: usize) -> String {
    let name = bytes.get(at..).unwrap_or_default().iter().take(length).take_while(|&&byte| byte != 0);
    name.map(|&byte| char::from(byte)).collect()
}

impl Layout {
    /// `None` where the headers make no sense.
    pub fn of(candidate: &Candidate) -> Result<Option<Self>, Problem> {
        let head = candidate.range(0, HEAD_BYTES)?;
        let mut fault = None;
        let mut read = |offset, length: u64| match candidate.range(offset, length.min(MAX_TABLE_BYTES)) {
            Ok(bytes) => Some(bytes),
            Err(error) => {
                fault = Some(error);
                None
            }
        };
        let layout = match candidate.file.executable {
            Some(ExecutableFormat::Elf) => Self::elf(&head, &mut read),
            Some(ExecutableFormat::Pe) => Self::pe(&head),
            _ => Self::mach_o(&head),
        };
        match fault {
            Some(fault) => Err(fault),
            None => Ok(layout),
        }
    }

    pub fn section(&self, name: &str) -> Option<&Region> {
        self.sections.iter().find(|section| section.name == name)
    }

    pub fn offset_of(&self, address: u64) -> Option<u64> {
        self.mapped.iter().find_map(|region| {
            let into = address.checked_sub(region.address)?;
            if into < region.size { into.checked_add(region.offset) } else { None }
        })
    }

    fn elf(head: &[u8], read: &mut dyn FnMut(u64, u64) -> Option<Vec<u8>>) -> Option<Self> {
        let order = if *head.get(5)? == ELF_DATA_BIG_ENDIAN { ByteOrder::Big } else { ByteOrder::Little };
        let word = if *head.get(4)? == ELF_CLASS_64 { 8 } else { 4 };
        let file_type = order.number(head, 16, 2)?;
        // The header ends with five 16-bit fields that describe its two tables.
        let half = |index: usize| order.number(head, 30 + 3 * word + 2 * index, 2);
        let mut layout = Self { order, loadable: matches!(file_type, ET_EXEC | ET_DYN), ..Self::default() };

        let segments_at = order.number(head, 24 + word, word)?;
        let segment_bytes = half(0)?;
        let segment_count = half(1)?;
        let segments = read(segments_at, segment_bytes * segment_count)?;
        for entry in segments.chunks_exact(segment_bytes.max(1) as usize) {
            let field = |index: usize| order.number(entry, index * word, word);
            let region = Region { name: String::new(), offset: field(1)?, address: field(2)?, size: field(4)? };
            let flags_at = if word == 8 { 4 } else { 24 };
            let is_data = order.number(entry, flags_at, 4)? & (PF_W | PF_X) == PF_W;
            match order.number(entry, 0, 4)? {
                PT_LOAD => {
                    if is_data && layout.data.is_none() {
                        layout.data = Some(region.clone());
                    }
                    layout.mapped.push(region);
                }
                PT_NOTE if layout.notes.len() < MAX_NOTES => layout.notes.push(region),
                _ => {}
            }
        }

        let sections_at = order.number(head, 24 + 2 * word, word)?;
        let section_bytes = half(2)?;
        let section_count = half(3)?;
        let sections = read(sections_at, section_bytes * section_count)?;
        let sections: Vec<_> = sections.chunks_exact(section_bytes.max(1) as usize).collect();
        let field = |entry, index: usize| order.number(entry, 8 + index * word, word);
        let names_index = half(4)? as usize;
        let names =
            sections.get(names_index).and_then(|entry| read(field(entry, 2)?, field(entry, 3)?)).unwrap_or_default();
        let described = sections.iter().filter_map(|entry| {
            let name = name_at(&names, order.number(entry, 0, 4)? as usize, 32);
            Some(Region { name, address: field(entry, 1)?, offset: field(entry, 2)?, size: field(entry, 3)? })
        });
        layout.sections = described.collect();
        // Go's linker leaves this note out of the note segment.
        layout.notes.extend(layout.section(".note.gnu.build-id").cloned());
        Some(layout)
    }

    fn pe(head: &[u8]) -> Option<Self> {
        const PE32_PLUS: u64 = 0x20b;
        const SECTION_BYTES: usize = 40;
        let number = |bytes, at, width| ByteOrder::Little.number(bytes, at, width);
        let header = head.get(number(head, 0x3c, 4)? as usize..)?;
        let is_64_bit = number(header, 24, 2)? == PE32_PLUS;
        let base = if is_64_bit { number(header, 48, 8)? } else { number(header, 52, 4)? };
        let section_count = number(header, 6, 2)? as usize;
        let optional_header_bytes = number(header, 20, 2)? as usize;
        let section_table = header.get(24 + optional_header_bytes..)?;
        let mut layout = Self { loadable: true, ..Self::default() };
        for entry in section_table.chunks_exact(SECTION_BYTES).take(section_count) {
            let address = base.wrapping_add(number(entry, 12, 4)?);
            let size = number(entry, 16, 4)?;
            let offset = number(entry, 20, 4)?;
            layout.sections.push(Region { name: name_at(entry, 0, 8), address, offset, size });
        }
        layout.mapped = layout.sections.clone();
        layout.data = layout.section(".data").cloned();
        Some(layout)
    }

    /// Thin, 64-bit files only.
    fn mach_o(head: &[u8]) -> Option<Self> {
        const SEGMENT_64: u64 = 0x19;
        const MH_OBJECT: u64 = 1;
        const SEGMENT_HEADER_BYTES: usize = 72;
        const SECTION_BYTES: usize = 80;
        let number = |bytes, at, width| ByteOrder::Little.number(bytes, at, width);
        let mut commands = head.strip_prefix(b"\xcf\xfa\xed\xfe")?.get(28..)?;
        let mut layout = Self { loadable: number(head, 12, 4)? != MH_OBJECT, ..Self::default() };
        let command_count = number(head, 16, 4)?;
        for _ in 0..command_count {
            let command_bytes = number(commands, 4, 4)?.max(8) as usize;
            let Some((command, rest)) = commands.split_at_checked(command_bytes) else { break };
            commands = rest;
            if number(command, 0, 4) != Some(SEGMENT_64) {
                continue;
            }
            let section_table = command.get(SEGMENT_HEADER_BYTES..).unwrap_or_default();
            for entry in section_table.chunks_exact(SECTION_BYTES) {
                let address = number(entry, 32, 8)?;
                let size = number(entry, 40, 8)?;
                let offset = number(entry, 48, 4)?;
                layout.sections.push(Region { name: name_at(entry, 0, 16), address, offset, size });
            }
        }
        layout.mapped = layout.sections.clone();
        Some(layout)
    }
}
