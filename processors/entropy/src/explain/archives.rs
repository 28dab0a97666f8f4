//! Archives. Each member is measured as a file of its own.

use super::{Decoded, Explainer};
use crate::bytes::{Slice, array, little, position};
use std::ops::Range;

const LOCAL_HEADER: &[u8] = b"PK\x03\x04";
/// A jar may follow a launch script, and a Java module has a header.
const MAX_ZIP_PREFIX: u64 = 64 * 1024;
/// A longer name or extra field is not taken for structure.
const MAX_ZIP_FIELDS: u64 = 512;
const ZIP_HEADER_BYTES: u64 = 30;
const ZIP_STORED: u64 = 0;
const ZIP_DEFLATED: u64 = 8;
const TAR_BLOCK_BYTES: u64 = 512;
const AR_MAGIC_BYTES: u64 = 8;
const AR_HEADER_BYTES: u64 = 60;

impl Explainer<'_> {
    fn member(&self, range: Range<u64>, reason: &'static str) -> Option<Decoded> {
        if !self.is_wanted(&range) {
            return None;
        }
        let content = Slice::new(self.file, range.start, range.end - range.start);
        let opaque_inside = self.opaque_in(&content)?;
        Some(Decoded { range, reason, opaque_inside })
    }

    pub(super) fn tar(&self) -> Vec<Decoded> {
        let mut found = Vec::new();
        let mut offset = 0;
        let size_at = |offset| {
            let block = array::<{ TAR_BLOCK_BYTES as usize }>(self.file, offset)?;
            tar::Header::from_byte_slice(&block).entry_size().ok()
        };
        while let Some(size) = size_at(offset)
            && size <= self.file.size()
        {
            let data = offset + TAR_BLOCK_BYTES;
            found.extend(self.member(data..data + size, "tar"));
            offset = data + size.next_multiple_of(TAR_BLOCK_BYTES);
        }
        found
    }

    pub(super) fn ar(&self) -> Vec<Decoded> {
        let mut found = Vec::new();
        let mut offset = AR_MAGIC_BYTES;
        let size_at = |offset| {
            let header = array::<{ AR_HEADER_BYTES as usize }>(self.file, offset)?;
            str::from_utf8(&header[48..58]).ok()?.trim().parse::<u64>().ok()
        };
        while let Some(size) = size_at(offset) {
            let data = offset + AR_HEADER_BYTES;
            found.extend(self.member(data..data + size, "ar"));
            offset = data + size.next_multiple_of(2);
        }
        found
    }

    /// Follows the local headers, so that only bytes which really decode are explained, whatever the directory claims.
    pub(super) fn zip(&self) -> Option<Vec<Decoded>> {
        let prefix = Slice::new(self.file, 0, MAX_ZIP_PREFIX).to_vec().ok()?;
        let mut offset = memchr::memmem::find(&prefix, LOCAL_HEADER)? as u64;
        let mut found = Vec::new();
        while let Some(end) = self.zip_member(offset, &mut found) {
            offset = end;
        }
        Some(found)
    }

    /// Returns where the next header is.
    fn zip_member(&self, offset: u64, found: &mut Vec<Decoded>) -> Option<u64> {
        let header = array::<{ ZIP_HEADER_BYTES as usize }>(self.file, offset)?;
        if !header.starts_with(LOCAL_HEADER) {
            return None;
        }
        let field = |at: usize, length: usize| little(&header[at..at + length]);
        let flags = field(6, 2);
        let encrypted = flags & 1 != 0;
        let has_descriptor = flags & 8 != 0;
        let method = field(8, 2);
        let size = field(18, 4);
        let name_bytes = field(26, 2);
        let extra_bytes = field(28, 2);
        let data = offset + ZIP_HEADER_BYTES + name_bytes + extra_bytes;
        let is_sized = !has_descriptor && size != u64::from(u32::MAX);
        let is_decodable = matches!(method, ZIP_STORED | ZIP_DEFLATED);
        if is_sized && (encrypted || !is_decodable || !self.is_wanted(&(offset..data + size))) {
            return Some(data + size);
        }
        let (end, opaque_inside) = match method {
            ZIP_STORED => (data + size, self.opaque_in(&Slice::new(self.file, data, size))?),
            ZIP_DEFLATED => {
                let length = if is_sized { size } else { u64::MAX };
                let mut decoder = flate2::bufread::DeflateDecoder::new(Slice::new(self.file, data, length).stream());
                let opaque_inside = self.measure_decoded(&mut decoder)?;
                (position(decoder.get_ref()), opaque_inside)
            }
            _ => return None,
        };
        let start = if data - offset <= MAX_ZIP_FIELDS { offset } else { data };
        if is_sized {
            found.push(Decoded { range: start..end, reason: "zip", opaque_inside });
            return Some(data + size);
        }
        let next = self.after_descriptor(end);
        found.push(Decoded { range: start..next, reason: "zip", opaque_inside });
        Some(next)
    }

    /// Where the header after a data descriptor is. A descriptor has an optional signature, and sizes of four or
    /// eight bytes.
    fn after_descriptor(&self, start: u64) -> u64 {
        let is_header = |at: u64| matches!(array::<4>(self.file, at), Some([b'P', b'K', 3, 4] | [b'P', b'K', 1, 2]));
        let mut candidates = [16, 24, 12, 20, 0].into_iter().map(|length: u64| start + length);
        candidates.find(|&at| is_header(at)).unwrap_or(start)
    }
}
