//! Compression, told by content: media types are often wrong.

use crate::{ImageError, limits};
use sha2::{Digest, Sha256};
use std::io::{self, BufRead, Read, Write};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
    Unsupported(&'static str),
}

impl Compression {
    pub fn sniff(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            // A zstd stream may open with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Unsupported("xz"),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => Self::Unsupported("bzip2"),
            _ => Self::None,
        }
    }
}

/// Reads every gzip member or zstd frame.
pub fn inflate<'a>(mut reader: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match Compression::sniff(reader.fill_buf()?) {
        Compression::None => Box::new(reader),
        Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(reader)),
        Compression::Zstd => Box::new(zstd::Decoder::with_buffer(reader)?),
        Compression::Unsupported(name) => {
            return Err(io::Error::other(format!("it is compressed with {name}; only gzip and zstd are read")));
        }
    })
}

/// The most that `compressed` bytes may inflate to.
pub fn inflated_limit(compressed: u64) -> u64 {
    compressed.saturating_mul(limits::EXPANSION_RATIO).clamp(limits::EXPANSION_GRACE_BYTES, limits::LAYER_BYTES)
}

pub fn too_large(what: &dyn std::fmt::Display) -> ImageError {
    ImageError::Invalid(format!(
        "{what} inflates past the layer size limit ({} GiB) or the expansion limit ({} times its size, beyond {} GiB)",
        limits::LAYER_BYTES >> 30,
        limits::EXPANSION_RATIO,
        limits::EXPANSION_GRACE_BYTES >> 30
    ))
}

/// Hashes what passes through it.
pub struct Hashing<T> {
    pub inner: T,
    pub hasher: Sha256,
}

impl<T> Hashing<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, hasher: Sha256::new() }
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..read]);
        Ok(read)
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
