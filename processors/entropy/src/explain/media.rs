//! Pictures and fonts whose structure checks out. Only their pixels and glyphs are explained: comments, private chunks
//! and trailing bytes stay opaque.

use super::{Decoded, Explainer};
use crate::bytes::{Slice, array, big, position};
use std::io::{self, Read};
use std::ops::Range;

const MAX_PICTURE_BYTES: u64 = 64 << 20;

fn pixels(range: Range<usize>, reason: &'static str) -> Decoded {
    Decoded { range: range.start as u64..range.end as u64, reason, opaque_inside: 0 }
}

impl Explainer<'_> {
    fn picture(&self) -> Option<Vec<u8>> {
        Slice::new(self.file, 0, MAX_PICTURE_BYTES).to_vec().ok()
    }

    /// Every chunk's checksum holds, and the data inflates to the size that the header calls for.
    pub(super) fn png(&self) -> Option<Vec<Decoded>> {
        let (bytes, mut at, mut found, mut data) = (self.picture()?, 8, Vec::new(), Vec::new());
        loop {
            let end = at + 8 + big(bytes.get(at..at + 4)?) as usize;
            let (chunk, mut crc) = (bytes.get(at + 4..end)?, flate2::Crc::new());
            crc.update(chunk);
            (u64::from(crc.sum()) == big(bytes.get(end..end + 4)?)).then_some(())?;
            match chunk.split_at(4) {
                (b"IDAT", content) => (data.extend_from_slice(content), found.push(pixels(at..end + 4, "png"))).0,
                (b"IEND", _) => break,
                _ => {}
            }
            at = end + 4;
        }
        let header = bytes.get(12..29).filter(|header| header.starts_with(b"IHDR"))?;
        let channels = [1, 0, 3, 1, 2, 0, 4].get(usize::from(header[13]))?;
        let (width, height, bits) = (big(&header[4..8]), big(&header[8..12]), channels * u64::from(header[12]));
        // Each pass of Adam7: its first column and row, and the steps between them.
        let interlaced =
            [(0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)];
        let passes = if header[16] == 1 { &interlaced[..] } else { &[(0, 0, 1, 1)] };
        let pass_bytes = |&(x, y, across, down): &(u64, u64, u64, u64)| match width.saturating_sub(x).div_ceil(across) {
            0 => 0,
            columns => (1 + (columns * bits).div_ceil(8)).saturating_mul(height.saturating_sub(y).div_ceil(down)),
        };
        let expected = passes.iter().map(pass_bytes).fold(0, u64::saturating_add);
        self.budget.remaining.set(self.budget.remaining.get().checked_sub(expected)?);
        let mut decoder = flate2::bufread::ZlibDecoder::new(&data[..]);
        let inflated = io::copy(&mut (&mut decoder).take(expected + 1), &mut io::sink()).ok()?;
        (inflated == expected && decoder.get_ref().is_empty()).then_some(found)
    }

    /// The segments chain to the end marker, and each 0xFF in a scan is escaped, which noise never is.
    pub(super) fn jpeg(&self) -> Option<Vec<Decoded>> {
        let (bytes, mut at, mut found, mut has_frame) = (self.picture()?, 2, Vec::new(), false);
        loop {
            let marker = match *bytes.get(at..at + 2)? {
                [0xff, 0xd9] => return has_frame.then_some(found),
                [0xff, marker @ (0xc0..=0xcf | 0xda..=0xfe)] => marker,
                _ => return None,
            };
            has_frame |= matches!(marker, 0xc0..=0xc2);
            at += 2 + big(bytes.get(at + 2..at + 4)?) as usize;
            if marker == 0xda {
                let ends_scan = |offset: &usize| !matches!(bytes.get(at + offset + 1), Some(0 | 0xd0..=0xd7));
                let length = memchr::memchr_iter(0xff, bytes.get(at..)?).find(ends_scan)?;
                found.push(pixels(at..at + length, "jpeg"));
                at += length;
            }
        }
    }

    /// The blocks chain to the trailer, and no frame has more data than its pixels could need.
    pub(super) fn gif(&self) -> Option<Vec<Decoded>> {
        let (bytes, mut found) = (self.picture()?, Vec::new());
        let palette = |flags: u8| if flags & 0x80 == 0 { 0 } else { 6 << (flags & 7) };
        let after_blocks = |mut at: usize| loop {
            match usize::from(*bytes.get(at)?) {
                0 => return Some(at + 1),
                length => at += 1 + length,
            }
        };
        let mut at = 13 + palette(*bytes.get(10)?);
        loop {
            at = match bytes.get(at)? {
                0x3b => return Some(found),
                0x21 => after_blocks(at + 2)?,
                0x2c => {
                    let frame = bytes.get(at..at + 10)?;
                    let (end, area) = (
                        after_blocks(at + 11 + palette(frame[9]))?,
                        crate::bytes::little(&frame[5..7]) * crate::bytes::little(&frame[7..9]),
                    );
                    ((end - at) as u64 <= 1024 + 2 * area).then(|| found.push(pixels(at..end, "gif")))?;
                    end
                }
                _ => return None,
            };
        }
    }

    pub(super) fn woff(&self) -> Option<Vec<Decoded>> {
        let header = array::<44>(self.file, 0).filter(|header| big(&header[8..12]) <= self.file.size())?;
        let table = |index| {
            let entry = array::<20>(self.file, 44 + 20 * index)?;
            let (offset, length) = (big(&entry[4..8]), big(&entry[8..12]));
            Some(
                self.streams(offset..offset + length, true)
                    .into_iter()
                    .map(|found| Decoded { reason: "woff", ..found }),
            )
        };
        Some((0..big(&header[12..14]).min(256)).filter_map(table).flatten().collect())
    }

    /// One Brotli stream follows the table directory, whose entries vary in length.
    pub(super) fn woff2(&self) -> Option<Vec<Decoded>> {
        let (header, mut input) = (array::<48>(self.file, 0)?, Slice::new(self.file, 48, u64::MAX).stream());
        for _ in 0..big(&header[12..14]) {
            let mut bytes = input.by_ref().bytes().map_while(Result::ok);
            let flags = bytes.next()?;
            let tag: Vec<_> = bytes.by_ref().take(if flags & 63 == 63 { 4 } else { 0 }).collect();
            // For glyf and loca, version 0 is the transformed one.
            let is_outline = matches!(flags & 63, 10 | 11) || tag == b"glyf" || tag == b"loca";
            for _ in 0..1 + u8::from((flags >> 6 == 0) == is_outline) {
                bytes.by_ref().take(5).find(|byte| byte & 0x80 == 0)?;
            }
        }
        let mut stream = Slice::new(self.file, position(&input), big(&header[20..24]));
        let range = stream.range.clone();
        let opaque_inside = self.measure_decoded(&mut brotli_decompressor::Decompressor::new(&mut stream, 512))?;
        Some(vec![Decoded { range: range.start..stream.range.start, reason: "woff2", opaque_inside }])
    }
}
