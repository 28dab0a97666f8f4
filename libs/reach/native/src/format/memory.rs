//! A file's bytes, by the address that they are loaded at.

use std::ops::Range;

/// No string that names a file or a symbol is longer.
const MAX_STRING: usize = 4096;

pub(crate) struct Segment<'a> {
    pub address: u64,
    pub bytes: &'a [u8],
    pub writable: bool,
}

#[derive(Default)]
pub(crate) struct Memory<'a> {
    pub segments: Vec<Segment<'a>>,
}

pub(crate) fn read_u32(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(crate) fn read_u64(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(crate) fn c_string(bytes: &[u8]) -> Option<&str> {
    let length = memchr::memchr(0, &bytes[..bytes.len().min(MAX_STRING)])?;
    std::str::from_utf8(&bytes[..length]).ok()
}

impl<'a> Memory<'a> {
    pub fn segment(&self, address: u64) -> Option<&Segment<'a>> {
        self.segments
            .iter()
            .find(|segment| address >= segment.address && address - segment.address < segment.bytes.len() as u64)
    }

    /// The bytes from `address` to the end of its segment.
    pub fn from(&self, address: u64) -> Option<&'a [u8]> {
        self.segment(address).map(|segment| &segment.bytes[(address - segment.address) as usize..])
    }

    pub fn range(&self, range: Range<u64>) -> Option<&'a [u8]> {
        let length = usize::try_from(range.end.checked_sub(range.start)?).ok()?;
        self.from(range.start)?.get(..length)
    }

    pub fn u32(&self, address: u64) -> Option<u32> {
        read_u32(self.from(address)?, 0)
    }

    pub fn u64(&self, address: u64) -> Option<u64> {
        read_u64(self.from(address)?, 0)
    }

    pub fn string(&self, address: u64) -> Option<&'a str> {
        c_string(self.from(address)?)
    }

    pub fn is_constant(&self, address: u64) -> bool {
        self.segment(address).is_some_and(|segment| !segment.writable)
    }
}
