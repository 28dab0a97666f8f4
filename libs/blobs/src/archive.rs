//! Many blobs that are kept for later, and will not be read soon.

use crate::{BlobError, Blobs, Durability, Hashed, blob_key, hash_stream};
use proofline_schemas::BlobHash;
use std::io::{self, Read};
use std::sync::{Mutex, PoisonError};

/// Its blobs are durable once [`Archive::finish`] returns.
pub struct Archive<'a> {
    blobs: &'a Blobs,
    keys: Mutex<Vec<String>>,
}

impl Blobs {
    pub fn archive(&self) -> Archive<'_> {
        Archive { blobs: self, keys: Mutex::default() }
    }
}

impl Archive<'_> {
    /// `open` is called twice, and must give the same bytes.
    pub fn put_stream<R: Read>(&self, open: impl Fn() -> io::Result<R>) -> Result<BlobHash, BlobError> {
        let Hashed { hash, size } = open().and_then(hash_stream).map_err(|error| self.blobs.failed(error))?;
        self.blobs.store(hash, size, "content", Durability::Archived, open)?;
        // Also one that was there already, since the archive that wrote it may never have finished.
        self.keys.lock().unwrap_or_else(PoisonError::into_inner).push(blob_key(hash));
        Ok(hash)
    }

    pub fn finish(self) -> Result<(), BlobError> {
        let keys = self.keys.into_inner().unwrap_or_else(PoisonError::into_inner);
        self.blobs.objects.sync_names(&keys).map_err(|error| self.blobs.failed(error))
    }
}

#[cfg(test)]
mod tests {
    use crate::Blobs;

    #[test]
    fn blobs_of_any_length_are_read_back_whole() {
        let root = tempfile::tempdir().unwrap();
        let blobs = Blobs::in_directory(root.path());
        let content: Vec<_> = (0..600_000u32).flat_map(u32::to_le_bytes).collect();
        let archive = blobs.archive();
        let lengths = [0, 1, 4096, 131_071, 131_072, 131_073, 1 << 20, (1 << 20) + 1, content.len()];
        let hashes = lengths.map(|length| archive.put_stream(|| Ok(&content[..length])).unwrap());
        archive.finish().unwrap();
        for (hash, length) in hashes.into_iter().zip(lengths) {
            assert!(blobs.get(hash).unwrap() == content[..length], "{length}");
        }
    }
}
