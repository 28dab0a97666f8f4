//! Function bounds from `.eh_frame`.
//!
//! gimli's reader is not used because it rejects the `B` and `G` augmentations of arm64.

use super::{Layout, Pointee, Root, Unwind, c_string};
use gimli::{EndianSlice, LittleEndian, Reader};
use proofline_callgraph::EdgeKind;
use std::collections::HashMap;

const OMITTED: u8 = 0xff;
const INDIRECT: u8 = 0x80;

#[derive(Clone, Copy)]
struct Cursor<'a> {
    bytes: EndianSlice<'a, LittleEndian>,
    /// The address just past `bytes`.
    end: u64,
}

impl<'a> Cursor<'a> {
    fn at(layout: &Layout<'a>, address: u64) -> Option<Self> {
        let bytes = layout.memory.from(address)?;
        Some(Self { bytes: EndianSlice::new(bytes, LittleEndian), end: address + bytes.len() as u64 })
    }

    fn address(&self) -> u64 {
        self.end - self.bytes.len() as u64
    }

    fn pointer(&mut self, encoding: u8) -> Option<u64> {
        let here = self.address();
        let value = match encoding & 0xf {
            0x0 | 0x4 | 0xc => self.bytes.read_u64(),
            0x1 => self.bytes.read_uleb128(),
            0x2 => self.bytes.read_u16().map(u64::from),
            0x3 => self.bytes.read_u32().map(u64::from),
            0x9 => self.bytes.read_sleb128().map(|value| value as u64),
            0xa => self.bytes.read_i16().map(|value| value as u64),
            0xb => self.bytes.read_i32().map(|value| value as u64),
            _ => return None,
        };
        match (value.ok()?, encoding & 0x70) {
            (value, 0x00) | (value @ 0, _) => Some(value),
            (value, 0x10) => Some(here.wrapping_add(value)),
            _ => None,
        }
    }
}

/// How the records that share a common entry encode their pointers.
#[derive(Clone, Copy)]
struct Encodings {
    function: u8,
    handlers: u8,
}

fn common_entry(layout: &mut Layout, mut record: Cursor) -> Option<Encodings> {
    let version = record.bytes.read_u8().ok()?;
    let augmentation = c_string(record.bytes.slice())?;
    record.bytes.skip(augmentation.len() + 1).ok()?;
    let _code_alignment = record.bytes.read_uleb128().ok()?;
    let _data_alignment = record.bytes.read_sleb128().ok()?;
    // The return address's register takes one byte in version 1.
    if version == 1 {
        record.bytes.skip(1).ok()?;
    } else {
        record.bytes.skip_leb128().ok()?;
    }
    let mut encodings = Encodings { function: 0, handlers: OMITTED };
    for letter in augmentation.chars() {
        match letter {
            'z' => record.bytes.skip_leb128().ok()?,
            'R' => encodings.function = record.bytes.read_u8().ok()?,
            'L' => encodings.handlers = record.bytes.read_u8().ok()?,
            'P' => {
                let encoding = record.bytes.read_u8().ok()?;
                let address = record.pointer(encoding)?;
                let routine =
                    if encoding & INDIRECT == 0 { Some(Pointee::Address(address)) } else { layout.pointer_at(address) };
                if let Some(pointee) = routine {
                    layout.roots.push(Root { pointee, kind: EdgeKind::Unwind });
                }
            }
            'S' | 'B' | 'G' => {}
            _ => return None,
        }
    }
    Some(encodings)
}

fn function_entry(layout: &mut Layout, mut record: Cursor, encodings: Encodings) -> Option<()> {
    let start = record.pointer(encodings.function)?;
    layout.bounds.push(super::span(start, record.pointer(encodings.function & 0xf)?));
    if encodings.handlers != OMITTED {
        record.bytes.skip_leb128().ok()?;
        let mut table = Cursor::at(layout, record.pointer(encodings.handlers).filter(|&table| table != 0)?)?;
        // Landing pads lie in the function itself, unless the table names another place.
        let encoding = table.bytes.read_u8().ok().filter(|&encoding| encoding != OMITTED)?;
        layout.unwinds.push(Unwind { from: start, to: table.pointer(encoding)? });
    }
    Some(())
}

/// Where `.eh_frame_hdr` says that the records are.
pub(super) fn records_address(layout: &Layout, header: u64) -> Option<u64> {
    let mut cursor = Cursor::at(layout, header)?;
    let [_, encoding, ..] = cursor.bytes.read_u32().ok()?.to_le_bytes();
    cursor.pointer(encoding)
}

/// Reads records until one ends the table. Code that they leave out is recovered from its instructions.
pub(super) fn read(layout: &mut Layout, records: std::ops::Range<u64>) -> Option<()> {
    let mut cursor = Cursor::at(layout, records.start)?;
    let mut common = HashMap::new();
    while cursor.address() < records.end {
        let start = cursor.address();
        let length = cursor.bytes.read_u32().ok().filter(|&length| length != 0)?;
        let mut record = Cursor { bytes: cursor.bytes.split(length as usize).ok()?, end: cursor.address() };
        // A common entry has zero here. A function's entry has the distance back to its common entry.
        match record.bytes.read_u32().ok()? {
            0 => {
                if let Some(encodings) = common_entry(layout, record) {
                    common.insert(start, encodings);
                }
            }
            back => {
                if let Some(&encodings) = common.get(&(start + 4).wrapping_sub(back.into())) {
                    function_entry(layout, record, encodings);
                }
            }
        }
    }
    Some(())
}
