//! Pictures and fonts whose structure checks out. Only their pixels and glyphs are explained: comments, private chunks
//! and trailing bytes stay opaque.

use super::{BareZlib, Decoded, Explainer};
use crate::bytes::{Slice, array, big, little, position};
use std::io::{self, Read};
use std::ops::Range;

const MAX_PICTURE_BYTES: u64 = 64 << 20;
const MAX_WOFF_TABLES: u64 = 256;

/// One pass over a PNG's pixels: its first column and row, and the steps between them.
struct Pass {
    x: u64,
    y: u64,
    across: u64,
    down: u64,
}

const NOT_INTERLACED: &[Pass] = &[Pass { x: 0, y: 0, across: 1, down: 1 }];
const ADAM7: &[Pass] = &[
    Pass { x: 0, y: 0, across: 8, down: 8 },
    Pass { x: 4, y: 0, across: 8, down: 8 },
    Pass { x: 0, y: 4, across: 4, down: 8 },
    Pass { x: 2, y: 0, across: 4, down: 4 },
    Pass { x: 0, y: 2, across: 2, down: 4 },
    Pass { x: 1, y: 0, across: 2, down: 2 },
    Pass { x: 0, y: 1, across: 1, down: 2 },
];

/// The size that a PNG's data must inflate to, from its `IHDR` chunk.
fn png_data_bytes(header: &[u8]) -> Option<u64> {
    const CHANNELS_BY_COLOUR_TYPE: [u64; 7] = [1, 0, 3, 1, 2, 0, 4];
    let width = big(&header[4..8]);
    let height = big(&header[8..12]);
    let channels = CHANNELS_BY_COLOUR_TYPE.get(usize::from(header[13]))?;
    let pixel_bits = channels * u64::from(header[12]);
    let passes = if header[16] == 1 { ADAM7 } else { NOT_INTERLACED };
    let mut total: u64 = 0;
    for pass in passes {
        let columns = width.saturating_sub(pass.x).div_ceil(pass.across);
        let rows = height.saturating_sub(pass.y).div_ceil(pass.down);
        if columns > 0 {
            // Each row starts with a byte that names its filter.
            let row_bytes = 1 + (columns * pixel_bits).div_ceil(8);
            total = total.saturating_add(row_bytes.saturating_mul(rows));
        }
    }
    Some(total)
}

fn pixels(range: Range<usize>, reason: &'static str) -> Decoded {
    Decoded { range: range.start as u64..range.end as u64, reason, opaque_inside: 0 }
}

impl Explainer<'_> {
    fn picture(&self) -> Option<Vec<u8>> {
        Slice::new(self.file, 0, MAX_PICTURE_BYTES).to_vec().ok()
    }

    /// Every chunk's checksum holds, and the data inflates to the size that the header calls for.
    pub(super) fn png(&self) -> Option<Vec<Decoded>> {
        let bytes = self.picture()?;
        let mut at = 8;
        let mut found = Vec::new();
        let mut data = Vec::new();
        loop {
            let end = at + 8 + big(bytes.get(at..at + 4)?) as usize;
            let chunk = bytes.get(at + 4..end)?;
            let mut crc = flate2::Crc::new();
            crc.update(chunk);
            if u64::from(crc.sum()) != big(bytes.get(end..end + 4)?) {
                return None;
            }
            match chunk.split_at(4) {
                (b"IDAT", content) => {
                    data.extend_from_slice(content);
                    found.push(pixels(at..end + 4, "png"));
                }
                (b"IEND", _) => break,
                _ => {}
            }
            at = end + 4;
        }
        let header = bytes.get(12..29).filter(|header| header.starts_with(b"IHDR"))?;
        let expected = png_data_bytes(header)?;
        self.budget.remaining.set(self.budget.remaining.get().checked_sub(expected)?);
        let mut decoder = flate2::bufread::ZlibDecoder::new(&data[..]);
        let inflated = io::copy(&mut (&mut decoder).take(expected + 1), &mut io::sink()).ok()?;
        if inflated == expected && decoder.get_ref().is_empty() { Some(found) } else { None }
    }

    /// The segments chain to the end marker, and each 0xFF in a scan is escaped, which noise never is.
    pub(super) fn jpeg(&self) -> Option<Vec<Decoded>> {
        const END_OF_IMAGE: u8 = 0xd9;
        const START_OF_SCAN: u8 = 0xda;
        let bytes = self.picture()?;
        let mut at = 2;
        let mut found = Vec::new();
        let mut has_frame = false;
        loop {
            let marker = match *bytes.get(at..at + 2)? {
                [0xff, END_OF_IMAGE] if has_frame => return Some(found),
                [0xff, marker @ (0xc0..=0xcf | 0xda..=0xfe)] => marker,
                _ => return None,
            };
            has_frame |= matches!(marker, 0xc0..=0xc2);
            at += 2 + big(bytes.get(at + 2..at + 4)?) as usize;
            if marker == START_OF_SCAN {
                let ends_scan = |offset: &usize| !matches!(bytes.get(at + offset + 1), Some(0 | 0xd0..=0xd7));
                let length = memchr::memchr_iter(0xff, bytes.get(at..)?).find(ends_scan)?;
                found.push(pixels(at..at + length, "jpeg"));
                at += length;
            }
        }
    }

    /// The blocks chain to the trailer, and no frame has more data than its pixels could need.
    pub(super) fn gif(&self) -> Option<Vec<Decoded>> {
        const EXTENSION: u8 = 0x21;
        const FRAME: u8 = 0x2c;
        const TRAILER: u8 = 0x3b;
        let bytes = self.picture()?;
        let mut found = Vec::new();
        let palette = |flags: u8| if flags & 0x80 == 0 { 0 } else { 6 << (flags & 7) };
        let after_blocks = |mut at: usize| loop {
            match usize::from(*bytes.get(at)?) {
                0 => return Some(at + 1),
                length => at += 1 + length,
            }
        };
        let mut at = 13 + palette(*bytes.get(10)?);
        loop {
            at = match *bytes.get(at)? {
                TRAILER => return Some(found),
                EXTENSION => after_blocks(at + 2)?,
                FRAME => {
                    let frame = bytes.get(at..at + 10)?;
                    let end = after_blocks(at + 11 + palette(frame[9]))?;
                    let area = little(&frame[5..7]) * little(&frame[7..9]);
                    if (end - at) as u64 > 1024 + 2 * area {
                        return None;
                    }
                    found.push(pixels(at..end, "gif"));
                    end
                }
                _ => return None,
            };
        }
    }

    pub(super) fn woff(&self) -> Option<Vec<Decoded>> {
        let header = array::<44>(self.file, 0).filter(|header| big(&header[8..12]) <= self.file.size())?;
        let table_count = big(&header[12..14]).min(MAX_WOFF_TABLES);
        let mut found = Vec::new();
        for index in 0..table_count {
            let Some(entry) = array::<20>(self.file, 44 + 20 * index) else { continue };
            let offset = big(&entry[4..8]);
            let length = big(&entry[8..12]);
            for stream in self.streams(offset..offset + length, BareZlib::Expected) {
                found.push(Decoded { reason: "woff", ..stream });
            }
        }
        Some(found)
    }

    /// One Brotli stream follows the table directory, whose entries vary in length.
    pub(super) fn woff2(&self) -> Option<Vec<Decoded>> {
        const EXPLICIT_TAG: u8 = 63;
        let header = array::<48>(self.file, 0)?;
        let mut input = Slice::new(self.file, 48, u64::MAX).stream();
        for _ in 0..big(&header[12..14]) {
            let mut bytes = input.by_ref().bytes().map_while(Result::ok);
            let flags = bytes.next()?;
            let known_tag = flags & 63;
            let version = flags >> 6;
            let tag_bytes = if known_tag == EXPLICIT_TAG { 4 } else { 0 };
            let tag: Vec<_> = bytes.by_ref().take(tag_bytes).collect();
            // For glyf and loca, version 0 is the transformed one.
            let is_outline = matches!(known_tag, 10 | 11) || tag == b"glyf" || tag == b"loca";
            let is_transformed = if is_outline { version == 0 } else { version != 0 };
            // A transformed table states its length before and after.
            let lengths = if is_transformed { 2 } else { 1 };
            for _ in 0..lengths {
                bytes.by_ref().take(5).find(|byte| byte & 0x80 == 0)?;
            }
        }
        let mut stream = Slice::new(self.file, position(&input), big(&header[20..24]));
        let range = stream.range.clone();
        let opaque_inside = self.measure_decoded(&mut brotli_decompressor::Decompressor::new(&mut stream, 512))?;
        Some(vec![Decoded { range: range.start..stream.range.start, reason: "woff2", opaque_inside }])
    }
}
