//! The `Packages` table of a SQLite file, after <https://www.sqlite.org/fileformat.html>.

use crate::analyzers::byte_order::ByteOrder::Big;

const FILE_HEADER_BYTES: usize = 100;
const INTERIOR: u8 = 5;
const LEAF: u8 = 13;
const MIN_PAGE_BYTES: usize = 512;
/// The root page of the table that lists all other tables.
const SCHEMA_PAGE: usize = 1;

struct Database<'a> {
    bytes: &'a [u8],
    page_size: usize,
    usable: usize,
    /// No page belongs in two places, so a cycle or an overlap uses this up.
    bytes_left: usize,
}

pub fn headers(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let page_size = match Big.size(bytes, 16, 2)? {
        // The largest size does not fit in the field.
        1 => 1 << 16,
        size if size >= MIN_PAGE_BYTES => size,
        _ => return None,
    };
    let reserved = Big.size(bytes, 20, 1)?;
    let mut database = Database { bytes, page_size, usable: page_size - reserved, bytes_left: 2 * bytes.len() };
    let root = database.rows(SCHEMA_PAGE)?.iter().find_map(|row| match columns(row)?[..] {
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
        let mut pending = vec![root];
        let mut rows = Vec::new();
        while let Some(number) = pending.pop() {
            let page = self.page(number)?;
            let header_at = if number == SCHEMA_PAGE { FILE_HEADER_BYTES } else { 0 };
            let header = page.get(header_at..)?;
            let kind = *header.first()?;
            let header_bytes = if kind == LEAF { 8 } else { 12 };
            let cell_count = Big.size(header, 3, 2)?;
            let pointers = header.get(header_bytes..)?.get(..2 * cell_count)?;
            let cells = pointers
                .chunks_exact(2)
                .map(|pointer| page.get(Big.size(pointer, 0, 2)?..))
                .collect::<Option<Vec<_>>>()?;
            match kind {
                INTERIOR => {
                    let rightmost_child = Big.size(header, 8, 4)?;
                    pending.push(rightmost_child);
                    for cell in cells.iter().rev() {
                        pending.push(Big.size(cell, 0, 4)?);
                    }
                }
                LEAF => {
                    for cell in cells {
                        rows.push(self.payload(cell)?);
                    }
                }
                _ => return None,
            }
        }
        Some(rows)
    }

    /// How much of a payload lies in its cell, by the formula of the format. The rest is on overflow pages.
    fn local_bytes(&self, size: usize) -> usize {
        let most = self.usable - 35;
        if size <= most {
            return size;
        }
        let least = (self.usable - 12) * 32 / 255 - 23;
        let local = least + (size - least) % (self.usable - 4);
        if local <= most { local } else { least }
    }

    fn payload(&mut self, mut cell: &[u8]) -> Option<Vec<u8>> {
        let size = varint(&mut cell)?;
        let _row_id = varint(&mut cell)?;
        let local = self.local_bytes(size);
        self.bytes_left = self.bytes_left.checked_sub(local)?;
        let mut payload = cell.get(..local)?.to_vec();
        let mut next = cell.get(local..)?;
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
    // The header starts with its own size, and then gives the type of each column.
    let mut header = row;
    let header_bytes = varint(&mut header)?;
    let (mut types, mut values) = row.split_at_checked(header_bytes)?;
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
