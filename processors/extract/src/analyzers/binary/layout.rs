//! Where a binary's sections lie. goblin wants the whole file in memory; this reads a few kilobytes of each.

use crate::analyzers::byte_order::ByteOrder;
use crate::analyzers::{Candidate, Problem};
use proofline_schemas::layer::ExecutableFormat;

const HEAD_BYTES: u64 = 16 << 10;
const MAX_TABLE_BYTES: u64 = 1 << 20;
const MAX_NOTES: usize = 16;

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
        let (head, mut fault) = (candidate.range(0, HEAD_BYTES)?, None);
        let mut read = |offset, length: u64| {
            candidate.range(offset, length.min(MAX_TABLE_BYTES)).map_err(|error| fault = Some(error)).ok()
        };
        let layout = match candidate.file.executable {
            Some(ExecutableFormat::Elf) => Self::elf(&head, &mut read),
            Some(ExecutableFormat::Pe) => Self::pe(&head),
            _ => Self::mach_o(&head),
        };
        fault.map_or(Ok(layout), Err)
    }

    pub fn section(&self, name: &str) -> Option<&Region> {
        self.sections.iter().find(|section| section.name == name)
    }

    pub fn offset_of(&self, address: u64) -> Option<u64> {
        self.mapped.iter().find_map(|region| {
            address.checked_sub(region.address).filter(|&into| into < region.size)?.checked_add(region.offset)
        })
    }

    fn elf(head: &[u8], read: &mut dyn FnMut(u64, u64) -> Option<Vec<u8>>) -> Option<Self> {
        let (order, word) = (
            if *head.get(5)? == 2 { ByteOrder::Big } else { ByteOrder::Little },
            if *head.get(4)? == 2 { 8 } else { 4 },
        );
        let half = |index: usize| order.number(head, 30 + 3 * word + 2 * index, 2);
        let mut layout = Self { order, loadable: matches!(order.number(head, 16, 2)?, 2 | 3), ..Self::default() };
        let segments = read(order.number(head, 24 + word, word)?, half(0)? * half(1)?)?;
        for entry in segments.chunks_exact(half(0)?.max(1) as usize) {
            let field = |index: usize| order.number(entry, index * word, word);
            let region = Region { name: String::new(), offset: field(1)?, address: field(2)?, size: field(4)? };
            let writable = order.number(entry, if word == 8 { 4 } else { 24 }, 4)? & 3 == 2;
            match order.number(entry, 0, 4)? {
                1 => {
                    layout.data = layout.data.or(writable.then(|| region.clone()));
                    layout.mapped.push(region);
                }
                4 if layout.notes.len() < MAX_NOTES => layout.notes.push(region),
                _ => {}
            }
        }
        let sections = read(order.number(head, 24 + 2 * word, word)?, half(2)? * half(3)?)?;
        let sections: Vec<_> = sections.chunks_exact(half(2)?.max(1) as usize).collect();
        let field = |entry, index: usize| order.number(entry, 8 + index * word, word);
        let names = sections
            .get(half(4)? as usize)
            .and_then(|entry| read(field(entry, 2)?, field(entry, 3)?))
            .unwrap_or_default();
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
        let number = |bytes, at, width| ByteOrder::Little.number(bytes, at, width);
        let header = head.get(number(head, 0x3c, 4)? as usize..)?;
        let base = if number(header, 24, 2)? == 0x20b { number(header, 48, 8)? } else { number(header, 52, 4)? };
        let mut layout = Self { loadable: true, ..Self::default() };
        for entry in
            header.get(24 + number(header, 20, 2)? as usize..)?.chunks_exact(40).take(number(header, 6, 2)? as usize)
        {
            let (address, size, offset) =
                (base.wrapping_add(number(entry, 12, 4)?), number(entry, 16, 4)?, number(entry, 20, 4)?);
            layout.sections.push(Region { name: name_at(entry, 0, 8), address, offset, size });
        }
        (layout.mapped, layout.data) = (layout.sections.clone(), layout.section(".data").cloned());
        Some(layout)
    }

    /// Thin, 64-bit files only.
    fn mach_o(head: &[u8]) -> Option<Self> {
        const SEGMENT_64: u64 = 0x19;
        let number = |bytes, at, width| ByteOrder::Little.number(bytes, at, width);
        let mut commands = head.strip_prefix(b"\xcf\xfa\xed\xfe")?.get(28..)?;
        let mut layout = Self { loadable: number(head, 12, 4)? != 1, ..Self::default() };
        for _ in 0..number(head, 16, 4)? {
            let Some((command, rest)) = commands.split_at_checked(number(commands, 4, 4)?.max(8) as usize) else {
                break;
            };
            for entry in command
                .get(72..)
                .filter(|_| number(command, 0, 4) == Some(SEGMENT_64))
                .unwrap_or_default()
                .chunks_exact(80)
            {
                let (address, size, offset) = (number(entry, 32, 8)?, number(entry, 40, 8)?, number(entry, 48, 4)?);
                layout.sections.push(Region { name: name_at(entry, 0, 16), address, offset, size });
            }
            commands = rest;
        }
        layout.mapped = layout.sections.clone();
        Some(layout)
    }
}
