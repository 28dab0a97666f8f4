//! Archives. Each member is measured as a file of its own.

use super::{Decoded, Explainer};
use crate::bytes::{Slice, array, little, position};
use std::ops::Range;

const LOCAL_HEADER: &[u8] = b"PK\x03\x04";
/// A jar may follow a launch script, and a Java module has a header.
const MAX_ZIP_PREFIX: u64 = 64 * 1024;
/// A longer name or extra field is not taken for structure.
const MAX_ZIP_FIELDS: u64 = 512;

impl Explainer<'_> {
    fn member(&self, range: Range<u64>, reason: &'static str) -> Option<Decoded> {
        let content = Slice::new(self.file, range.start, range.end - range.start);
        Some(Decoded { opaque_inside: self.is_wanted(&range).then(|| self.opaque_in(&content))??, range, reason })
    }

    pub(super) fn tar(&self) -> Vec<Decoded> {
        let (mut found, mut offset) = (Vec::new(), 0);
        let size_at = |offset| {
            array::<512>(self.file, offset).and_then(|block| tar::Header::from_byte_slice(&block).entry_size().ok())
        };
        while let Some(size) = size_at(offset).filter(|&size| size <= self.file.size()) {
            found.extend(self.member(offset + 512..offset + 512 + size, "tar"));
            offset += 512 + size.next_multiple_of(512);
        }
        found
    }

    pub(super) fn ar(&self) -> Vec<Decoded> {
        let (mut found, mut offset) = (Vec::new(), 8);
        let size_at = |offset| {
            array::<60>(self.file, offset)
                .and_then(|header| str::from_utf8(&header[48..58]).ok()?.trim().parse::<u64>().ok())
        };
        while let Some(size) = size_at(offset) {
            found.extend(self.member(offset + 60..offset + 60 + size, "ar"));
            offset += 60 + size.next_multiple_of(2);
        }
        found
    }

    /// Follows the local headers, so that only bytes which really decode are explained, whatever the directory claims.
    pub(super) fn zip(&self) -> Option<Vec<Decoded>> {
        let mut offset =
            memchr::memmem::find(&Slice::new(self.file, 0, MAX_ZIP_PREFIX).to_vec().ok()?, LOCAL_HEADER)? as u64;
        let mut found = Vec::new();
        while let Some(end) = self.zip_member(offset, &mut found) {
            offset = end;
        }
        Some(found)
    }

    /// Returns where the next header is.
    fn zip_member(&self, offset: u64, found: &mut Vec<Decoded>) -> Option<u64> {
        let header = array::<30>(self.file, offset).filter(|header| header.starts_with(LOCAL_HEADER))?;
        let field = |at: usize, length: usize| little(&header[at..at + length]);
        let (encrypted, has_descriptor, method, size) =
            (field(6, 2) & 1 != 0, field(6, 2) & 8 != 0, field(8, 2), field(18, 4));
        let data = offset + 30 + field(26, 2) + field(28, 2);
        let is_sized = !has_descriptor && size != u64::from(u32::MAX);
        let (end, opaque_inside) = match method {
            _ if is_sized && (encrypted || !self.is_wanted(&(offset..data + size))) => return Some(data + size),
            0 => (data + size, self.opaque_in(&Slice::new(self.file, data, size))?),
            8 => {
                let mut decoder = flate2::bufread::DeflateDecoder::new(
                    Slice::new(self.file, data, if is_sized { size } else { u64::MAX }).stream(),
                );
                let opaque_inside = self.measure_decoded(&mut decoder)?;
                (position(decoder.get_ref()), opaque_inside)
            }
            _ => return is_sized.then_some(data + size),
        };
        let next = match is_sized {
            true => data + size,
            // A descriptor has an optional signature, and sizes of four or eight bytes.
            false => [16, 24, 12, 20, 0]
                .into_iter()
                .map(|length| end + length)
                .find(|&at| matches!(array(self.file, at), Some([b'P', b'K', 3, 4] | [b'P', b'K', 1, 2])))
                .unwrap_or(end),
        };
        let start = if data - offset <= MAX_ZIP_FIELDS { offset } else { data };
        found.push(Decoded { range: start..if is_sized { end } else { next }, reason: "zip", opaque_inside });
        Some(next)
    }
}
