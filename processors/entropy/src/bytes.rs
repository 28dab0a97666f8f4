//! Content that is read by offset, so that a large file never has to fit in memory.

use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

const STREAM_BUFFER_BYTES: u64 = 16 * 1024;

pub trait Bytes: Sync {
    fn size(&self) -> u64;
    /// Fails with `UnexpectedEof` past the end.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl Bytes for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.get(offset as usize..).unwrap_or_default().read_exact(buffer)
    }
}

/// An open file and its size.
impl Bytes for (std::fs::File, u64) {
    fn size(&self) -> u64 {
        let (_, size) = self;
        *size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (file, _) = self;
        file.read_exact_at(buffer, offset)
    }
}

/// A stretch of other content. Reading it as a stream moves its start.
#[derive(Clone)]
pub struct Slice<'a> {
    whole: &'a dyn Bytes,
    pub range: Range<u64>,
}

impl<'a> Slice<'a> {
    /// Cut to what there is.
    pub fn new(whole: &'a dyn Bytes, offset: u64, length: u64) -> Self {
        Self { whole, range: offset.min(whole.size())..offset.saturating_add(length).min(whole.size()) }
    }

    pub fn stream(self) -> BufReader<Self> {
        BufReader::with_capacity(self.size().min(STREAM_BUFFER_BYTES) as usize + 1, self)
    }

    pub fn to_vec(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.size() as usize];
        self.read_at(0, &mut bytes)?;
        Ok(bytes)
    }
}

/// How far a stream has been consumed, as an offset in the whole.
pub fn position(stream: &BufReader<Slice>) -> u64 {
    stream.get_ref().range.start - stream.buffer().len() as u64
}

impl Bytes for Slice<'_> {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.whole.read_at(self.range.start + offset, buffer)
    }
}

impl Read for Slice<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.size().min(buffer.len() as u64) as usize;
        Bytes::read_at(self, 0, &mut buffer[..length])?;
        self.range.start += length as u64;
        Ok(length)
    }
}

/// `N` bytes at an offset, if there are that many.
pub fn array<const N: usize>(content: &dyn Bytes, offset: u64) -> Option<[u8; N]> {
    if offset.checked_add(N as u64)? > content.size() {
        return None;
    }
    let mut bytes = [0; N];
    content.read_at(offset, &mut bytes).ok()?;
    Some(bytes)
}

pub fn little(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub fn big(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// How many bytes of `range` lie in `ranges`, which are sorted and apart.
pub fn overlap(ranges: &[Range<u64>], range: &Range<u64>) -> u64 {
    let first = ranges.partition_point(|other| other.end <= range.start);
    let touching = ranges[first..].iter().take_while(|other| other.start < range.end);
    touching.map(|other| other.end.min(range.end).saturating_sub(other.start.max(range.start))).sum()
}
