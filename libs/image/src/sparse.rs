//! GNU's sparse files in PAX archives (formats 0.0, 0.1 and 1.0). The tar crate reads only the older GNU format.

use crate::limits;
use std::collections::VecDeque;
use std::io::{self, Read};

const BLOCK_BYTES: usize = 512;

#[derive(Default)]
pub struct PaxSparse {
    pub size: u64,
    name: Option<Vec<u8>>,
    /// Offset and length of each stretch of data, in turn.
    map: Vec<u64>,
    map_precedes_data: bool,
}

impl PaxSparse {
    pub fn of(member: &mut tar::Entry<impl Read>) -> Option<Self> {
        if member.header().entry_type().is_pax_global_extensions() {
            return None;
        }
        let mut sparse = None::<Self>;
        for record in member.pax_extensions().ok()??.flatten() {
            let Some(key) = record.key_bytes().strip_prefix(b"GNU.sparse.") else { continue };
            let sparse = sparse.get_or_insert_default();
            let text = record.value().unwrap_or_default();
            match key {
                b"name" => sparse.name = Some(record.value_bytes().to_vec()),
                b"size" | b"realsize" => sparse.size = text.parse().ok()?,
                b"map" | b"offset" | b"numbytes" => sparse.map.extend(text.split(',').flat_map(str::parse::<u64>)),
                b"major" => sparse.map_precedes_data = text == "1",
                _ => {}
            }
        }
        sparse
    }

    pub fn name(&self) -> Option<&[u8]> {
        self.name.as_deref()
    }

    /// The file with its holes filled. It never ends: the caller reads `size` bytes.
    pub fn expand<R: Read>(self, mut data: R) -> io::Result<impl Read> {
        let map = if self.map_precedes_data { read_map(&mut data)? } else { self.map };
        let (pairs, _) = map.as_chunks::<2>();
        let stretches = pairs.iter().map(|&[offset, length]| offset..offset.saturating_add(length));
        Ok(Expanded { data, stretches: stretches.collect(), position: 0 })
    }
}

/// Decimal lines, padded to a block: the number of stretches, then the offset and length of each.
fn read_map(data: &mut impl Read) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::<u64>::new();
    let mut line = String::new();
    let mut block = [0; BLOCK_BYTES];
    for _ in 0..limits::MEMBER_HEADER_BYTES as usize / BLOCK_BYTES {
        data.read_exact(&mut block)?;
        for byte in block {
            if byte != b'\n' {
                line.push(byte.into());
                continue;
            }
            numbers.push(std::mem::take(&mut line).parse().map_err(io::Error::other)?);
            if numbers.len() as u64 > numbers[0].saturating_mul(2) {
                return Ok(numbers.split_off(1));
            }
        }
    }
    Err(io::ErrorKind::FileTooLarge.into())
}

struct Expanded<R> {
    data: R,
    stretches: VecDeque<std::ops::Range<u64>>,
    position: u64,
}

impl<R: Read> Read for Expanded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.stretches.pop_front_if(|stretch| stretch.end <= self.position).is_some() {}
        let next = self.stretches.front().cloned().unwrap_or(u64::MAX..u64::MAX);
        let read = match next.start.checked_sub(self.position) {
            Some(hole @ 1..) => io::repeat(0).take(hole).read(buffer)?,
            _ => self.data.by_ref().take(next.end - self.position).read(buffer)?,
        };
        self.position += read as u64;
        Ok(read)
    }
}
