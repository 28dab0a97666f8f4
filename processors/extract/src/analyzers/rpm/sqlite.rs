//! The `Packages` table of a SQLite file, after <https://www.sqlite.org/fileformat.html>.

use crate::analyzers::byte_order::ByteOrder::Big;

const FILE_HEADER_BYTES: usize = 100;
const INTERIOR: u8 = 5;
const LEAF: u8 = 13;

struct Database<'a> {
    bytes: &'a [u8],
    page_size: usize,
    usable: usize,
    /// No page belongs in two places, so a cycle or an overlap uses this up.
    bytes_left: usize,
}

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let page_size =
        Some(Big.size(bytes, 16, 2)?).map(|size| if size == 1 { 1 << 16 } else { size }).filter(|&size| size >= 512)?;
    let mut database =
        Database { bytes, page_size, usable: page_size - Big.size(bytes, 20, 1)?, bytes_left: 2 * bytes.len() };
    let root = database.rows(1)?.iter().find_map(|row| match columns(row)?[..] {
        [b"table", b"Packages", _, root, ..] => Big.size(root, 0, root.len().min(8)),
        _ => None,
    })?;
    database.rows(root)?.iter().map(|row| Some(columns(row)?.get(1)?.to_vec())).collect()
}

impl<'a> Database<'a> {
    fn page(&mut self, number: usize) -> Option<&'a [u8]> {
        self.bytes_left = self.bytes_left.checked_sub(self.page_size)?;
        self.bytes.get(number.checked_sub(1)?.checked_mul(self.page_size)?..)?.get(..self.usable)
    }

    fn rows(&mut self, root: usize) -> Option<Vec<Vec<u8>>> {
        let (mut pending, mut rows) = (vec![root], Vec::new());
        while let Some(number) = pending.pop() {
            let page = self.page(number)?;
            let header = page.get(if number == 1 { FILE_HEADER_BYTES } else { 0 }..)?;
            let kind = *header.first()?;
            let pointers = header.get(if kind == LEAF { 8 } else { 12 }..)?.get(..2 * Big.size(header, 3, 2)?)?;
            let cells = pointers
                .chunks_exact(2)
                .map(|pointer| page.get(Big.size(pointer, 0, 2)?..))
                .collect::<Option<Vec<_>>>()?;
            match kind {
                INTERIOR => {
                    pending.push(Big.size(header, 8, 4)?);
                    cells.iter().rev().try_for_each(|cell| Big.size(cell, 0, 4).map(|child| pending.push(child)))?;
                }
                LEAF => cells.iter().try_for_each(|cell| self.payload(cell).map(|row| rows.push(row)))?,
                _ => return None,
            }
        }
        Some(rows)
    }

    fn payload(&mut self, mut cell: &[u8]) -> Option<Vec<u8>> {
        let (size, _row_id) = (varint(&mut cell)?, varint(&mut cell)?);
        let (most, least) = (self.usable - 35, (self.usable - 12) * 32 / 255 - 23);
        let spilled =
            || Some(least + (size - least) % (self.usable - 4)).filter(|&local| local <= most).unwrap_or(least);
        let local = if size <= most { size } else { spilled() };
        self.bytes_left = self.bytes_left.checked_sub(local)?;
        let (mut payload, mut next) = (cell.get(..local)?.to_vec(), cell.get(local..)?);
        while payload.len() < size {
            next = self.page(Big.size(next, 0, 4)?)?;
            payload.extend(next.iter().skip(4).take(size - payload.len()));
        }
        Some(payload)
    }
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let mut value = 0usize;
    for index in 0..9 {
        let byte = usize::from(*bytes.split_off_first()?);
        value = if index == 8 { value << 8 | byte } else { value << 7 | byte & 0x7f };
        if byte < 0x80 {
            break;
        }
    }
    Some(value)
}

fn columns(row: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut types, mut values) = row.split_at_checked(varint(&mut { row })?)?;
    varint(&mut types)?;
    let mut columns = Vec::new();
    while !types.is_empty() {
        let size = match varint(&mut types)? {
            size @ 0..=4 => size,
            5 => 6,
            6 | 7 => 8,
            8..=11 => 0,
            text_or_blob => (text_or_blob - 12) / 2,
        };
        columns.push(values.split_off(..size)?);
    }
    Some(columns)
}
