//! One pass over a layer. One thread inflates while another walks the tar, hashes each file and writes it to the cache.

use crate::compression::{self, Hashing};
use crate::sparse::PaxSparse;
use crate::tree::normalize;
use crate::{ImageError, limits};
use proofline_schemas::events::{LayerPlace, LayerRef};
use proofline_schemas::layer::{Entry, EntryKind, ExecutableFormat, FileEntry};
use proofline_schemas::{Digest, name_from_bytes};
use sha2::Digest as _;
use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

const CHUNK_BYTES: usize = 256 * 1024;
const CHUNKS_IN_FLIGHT: usize = 8;
/// How much of a file's start is looked at to tell whether it is an executable.
const SNIFFED_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub struct Unpacked {
    pub entries: Vec<Entry>,
    /// The index of each entry whose content was left unread, and why.
    pub unread: Vec<(u32, String)>,
}

pub fn unpack(
    layer: &LayerRef,
    source: Box<dyn Read + Send>,
    cache: &File,
    cache_error: &dyn Fn(io::Error) -> ImageError,
) -> Result<Unpacked, ImageError> {
    let (sender, receiver) = sync_channel(CHUNKS_IN_FLIGHT);
    let (recycler, spares) = sync_channel(CHUNKS_IN_FLIGHT + 2);
    std::thread::scope(|scope| {
        let inflater = scope.spawn(move || inflate(layer, source, &sender, &spares));
        let allowance = Cell::new(0);
        let chunks = Chunks { receiver, recycler, chunk: io::Cursor::default(), allowance: &allowance };
        let walker = Walker { layer, cache, cache_error, buffer: vec![0; CHUNK_BYTES], filled: 0, written: 0 };
        let walked = walker.walk(chunks, &allowance);
        // A wrong digest or a cut stream explains a broken tar, so it is the better message.
        inflater.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        walked
    })
}

pub fn damaged(layer: &LayerRef, cause: &dyn std::fmt::Display) -> ImageError {
    ImageError::Invalid(format!("the layer {} is damaged: {cause}", layer.digest))
}

pub fn over(layer: &LayerRef, what: &str, limit: &str, bytes: impl std::fmt::Display) -> ImageError {
    ImageError::Invalid(format!("{} has {what} over the {limit} limit of {bytes} bytes", name(layer)))
}

pub fn check_digest(layer: &LayerRef, actual: Digest) -> Result<(), ImageError> {
    if actual == layer.digest {
        return Ok(());
    }
    let digest = layer.digest;
    Err(ImageError::Invalid(format!("the layer {digest} does not match its digest: its content hashes to {actual}")))
}

pub fn too_many_entries(what: &dyn std::fmt::Display) -> ImageError {
    ImageError::Invalid(format!("{what} has more than the file count limit of {}", limits::ENTRIES_PER_LAYER))
}

fn inflate(
    layer: &LayerRef,
    source: Box<dyn Read + Send>,
    chunks: &SyncSender<Vec<u8>>,
    spares: &Receiver<Vec<u8>>,
) -> Result<(), ImageError> {
    let mut raw = BufReader::with_capacity(CHUNK_BYTES, Hashing::new(source));
    let mut inflated_hash = sha2::Sha256::new();
    let mut remaining = compression::inflated_limit(layer.size as u64);
    let mut pump = || {
        let mut inflated = compression::inflate(&mut raw).map_err(|error| damaged(layer, &error))?;
        loop {
            let mut chunk = spares.try_recv().unwrap_or_default();
            chunk.resize(CHUNK_BYTES, 0);
            let length = read_fully(&mut inflated, &mut chunk).map_err(|error| damaged(layer, &error))?;
            chunk.truncate(length);
            remaining = remaining.checked_sub(length as u64).ok_or_else(|| compression::too_large(&name(layer)))?;
            if layer.digest_is_inflated {
                inflated_hash.update(&chunk);
            }
            // The walker stops at the tar's end or at an error, but the digest covers every byte.
            if length == 0 || (chunks.send(chunk).is_err() && !layer.digest_is_inflated) {
                return Ok(());
            }
        }
    };
    let pumped: Result<(), ImageError> = pump();
    if layer.digest_is_inflated {
        return pumped.and_then(|()| check_digest(layer, inflated_hash.into()));
    }
    let checked = match io::copy(&mut raw, &mut io::sink()) {
        Ok(_) => check_digest(layer, raw.into_inner().hasher.into()),
        Err(error) => Err(damaged(layer, &error)),
    };
    match checked {
        // The blob was whole when it was stored, so this is the store or the network.
        Err(error) if layer.place == LayerPlace::Blob => {
            Err(ImageError::Unavailable(format!("in the blob store, {error}")))
        }
        Err(error) => Err(error),
        Ok(()) => pumped,
    }
}

fn name(layer: &LayerRef) -> String {
    format!("the layer {}", layer.digest)
}

fn read_fully(source: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match source.read(&mut buffer[filled..])? {
            0 => break,
            read => filled += read,
        }
    }
    Ok(filled)
}

/// The inflated stream. The tar crate reads a long name whole, so `allowance` bounds what it may take for headers.
struct Chunks<'a> {
    receiver: Receiver<Vec<u8>>,
    recycler: SyncSender<Vec<u8>>,
    chunk: io::Cursor<Vec<u8>>,
    allowance: &'a Cell<u64>,
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let next = io::Cursor::new(self.receiver.recv().unwrap_or_default());
            let spent = std::mem::replace(&mut self.chunk, next);
            let _ = self.recycler.try_send(spent.into_inner());
        }
        let read = self.chunk.read(buffer)?;
        let allowance = self.allowance.get().checked_sub(read as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        self.allowance.set(allowance);
        Ok(read)
    }
}

struct Walker<'a> {
    layer: &'a LayerRef,
    cache: &'a File,
    cache_error: &'a dyn Fn(io::Error) -> ImageError,
    /// Small files gather here, so that the cache gets few large writes.
    buffer: Vec<u8>,
    filled: usize,
    written: u64,
}

impl Walker<'_> {
    fn walk(mut self, chunks: Chunks, allowance: &Cell<u64>) -> Result<Unpacked, ImageError> {
        let layer = self.layer;
        let bad_header = |error: io::Error| match error.kind() {
            io::ErrorKind::FileTooLarge => damaged(
                layer,
                &format!("a member's headers are over the limit of {} bytes", limits::MEMBER_HEADER_BYTES),
            ),
            // The tar crate's own message quotes the bytes that it could not parse.
            _ => damaged(layer, &"it is cut short, or is not a tar"),
        };
        let mut archive = tar::Archive::new(chunks);
        let mut unpacked = Unpacked::default();
        let mut name_bytes = 0;
        allowance.set(limits::MEMBER_HEADER_BYTES);
        for member in archive.entries().map_err(bad_header)? {
            let mut member = member.map_err(bad_header)?;
            allowance.set(u64::MAX);
            let sparse = PaxSparse::of(&mut member);
            let member_type = member.header().entry_type();
            let path = match sparse.as_ref().and_then(PaxSparse::name) {
                Some(name) => name.to_vec(),
                None => member.path_bytes().into_owned(),
            };
            let target = member.link_name_bytes().unwrap_or_default();
            if path.len().max(target.len()) > limits::PATH_BYTES {
                return Err(over(layer, "a name", "path length", limits::PATH_BYTES));
            }
            name_bytes += path.len() + target.len();
            if name_bytes > limits::NAME_BYTES_PER_LAYER {
                return Err(over(layer, "names", "total path length", limits::NAME_BYTES_PER_LAYER));
            }
            let target = name_from_bytes(&target);
            let mode = member.header().mode().unwrap_or(0) & 0o7777;
            let size = sparse.as_ref().map_or(member.size(), |sparse| sparse.size);
            let is_sparse = sparse.is_some() || member_type.is_gnu_sparse();
            let kind = match member_type {
                tar::EntryType::Symlink => EntryKind::Symlink(target.into()),
                tar::EntryType::Link => EntryKind::HardLink(normalize(&target).into()),
                tar::EntryType::Directory => EntryKind::Directory,
                tar::EntryType::Regular if path.ends_with(b"/") => EntryKind::Directory,
                tar::EntryType::XGlobalHeader => continue,
                _ if is_sparse && size > limits::SPARSE_FILE_BYTES => {
                    let why =
                        format!("a sparse file of {size} bytes is over the limit of {}", limits::SPARSE_FILE_BYTES);
                    unpacked.unread.push((unpacked.entries.len() as u32, why));
                    EntryKind::Other
                }
                tar::EntryType::Regular | tar::EntryType::Continuous | tar::EntryType::GNUSparse => match sparse {
                    Some(sparse) => self.store(&mut sparse.expand(&mut member).map_err(bad_header)?, size, mode)?,
                    None => self.store(&mut member, size, mode)?,
                },
                _ => EntryKind::Other,
            };
            // What was left unread of this member is skipped on the way to the next header.
            let unread = if matches!(kind, EntryKind::File(_)) { 0 } else { member.header().entry_size().unwrap_or(0) };
            allowance.set(limits::MEMBER_HEADER_BYTES.saturating_add(unread));
            unpacked.entries.push(Entry { kind, path: normalize(&name_from_bytes(&path)).into() });
            if unpacked.entries.len() > limits::ENTRIES_PER_LAYER {
                return Err(too_many_entries(&name(layer)));
            }
        }
        self.flush()?;
        Ok(unpacked)
    }

    fn store(&mut self, content: &mut dyn Read, size: u64, mode: u32) -> Result<EntryKind, ImageError> {
        let offset = self.written + self.filled as u64;
        // Sparse files grow without passing through the inflater.
        if offset.saturating_add(size) > compression::inflated_limit(self.layer.size as u64) {
            return Err(compression::too_large(&name(self.layer)));
        }
        let mut hasher = sha2::Sha256::new();
        let mut remaining = size;
        let mut executable = None;
        while remaining > 0 {
            if CHUNK_BYTES - self.filled < SNIFFED_BYTES {
                self.flush()?;
            }
            let length = remaining.min((CHUNK_BYTES - self.filled) as u64) as usize;
            let piece = &mut self.buffer[self.filled..][..length];
            content.read_exact(piece).map_err(|_| damaged(self.layer, &"it is cut short inside a file"))?;
            if remaining == size {
                executable = executable_format(&piece[..length.min(SNIFFED_BYTES)]);
            }
            hasher.update(piece);
            self.filled += length;
            remaining -= length as u64;
        }
        Ok(EntryKind::File(FileEntry { sha256: hasher.into(), mode, size, offset, executable }))
    }

    fn flush(&mut self) -> Result<(), ImageError> {
        self.cache.write_all(&self.buffer[..self.filled]).map_err(self.cache_error)?;
        self.written += self.filled as u64;
        self.filled = 0;
        Ok(())
    }
}

/// Tells an executable from the first 4,096 bytes of a file.
pub fn executable_format(start: &[u8]) -> Option<ExecutableFormat> {
    match start {
        [0x7f, b'E', b'L', b'F', ..] => Some(ExecutableFormat::Elf),
        [0xce | 0xcf, 0xfa, 0xed, 0xfe, ..] | [0xfe, 0xed, 0xfa, 0xce | 0xcf, ..] => Some(ExecutableFormat::MachO),
        // A Java class has the same magic as a fat binary, and its version (45 or more) where the count of slices is.
        [0xca, 0xfe, 0xba, 0xbe | 0xbf, 0, 0, 0, 1..=30, ..] => Some(ExecutableFormat::MachO),
        [b'M', b'Z', ..] => {
            let header = u32::from_le_bytes(*start.get(0x3c..)?.first_chunk()?) as usize;
            if start.get(header..)?.starts_with(b"PE\0\0") { Some(ExecutableFormat::Pe) } else { None }
        }
        _ => None,
    }
}
