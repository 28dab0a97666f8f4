//! Writes past the page cache. Filling it costs more than the write, and pushes out what is still needed.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

/// A direct write's memory, offset and length must all be multiples of this.
const ALIGNMENT: usize = 4096;
const CHUNK_BYTES: usize = 1 << 20;
/// Less is not worth a trip of its own to the disk.
const LEAST_BYTES: usize = 128 * 1024;

pub fn copy(content: &mut dyn Read, file: &File) -> io::Result<()> {
    let mut buffer: Vec<u8> = Vec::with_capacity(ALIGNMENT + CHUNK_BYTES);
    // The buffer starts with this much padding, so that the data after it is aligned.
    let lead = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let mut offset = 0;
    loop {
        buffer.resize(lead, 0);
        let length = content.take(CHUNK_BYTES as u64).read_to_end(&mut buffer)?;
        let blocks = &buffer[lead..][..length - length % ALIGNMENT];
        // Some file systems refuse, and a real fault is met again by the ordinary write.
        let is_written = length >= LEAST_BYTES && write_directly(file, blocks, offset)?;
        let written = if is_written { blocks.len() } else { 0 };
        file.write_all_at(&buffer[lead + written..], offset + written as u64)?;
        if length < CHUNK_BYTES {
            return Ok(());
        }
        offset += length as u64;
    }
}

#[cfg(target_os = "linux")]
fn write_directly(file: &File, blocks: &[u8], offset: u64) -> io::Result<bool> {
    use rustix::fs::{OFlags, fcntl_setfl};
    let is_written = fcntl_setfl(file, OFlags::DIRECT).is_ok() && file.write_all_at(blocks, offset).is_ok();
    fcntl_setfl(file, OFlags::empty())?;
    Ok(is_written)
}

#[cfg(not(target_os = "linux"))]
fn write_directly(_: &File, _: &[u8], _: u64) -> io::Result<bool> {
    Ok(false)
}
