//! Content-addressed blobs. A blob is durable when `put` returns, and is checked against its name when read.

mod archive;
mod collection;
mod direct;
mod directory;
mod documents;
mod folder;
mod s3;

pub use archive::Archive;
pub use folder::Folder;
pub use s3::S3Settings;

use bytes::Bytes;
use proofline_schemas::BlobHash;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

#[derive(Debug, thiserror::Error)]
pub enum BlobError {
    #[error("the blob {0} is missing from the blob store")]
    Missing(BlobHash),
    #[error("the blob {expected} is damaged: its content hashes to {actual}")]
    Damaged { expected: BlobHash, actual: BlobHash },
    #[error("the document {hash} cannot be read by this release: {cause}")]
    Malformed { hash: BlobHash, cause: String },
    #[error("the blob store at {store} failed: {source}")]
    Unavailable { store: String, source: io::Error },
}

pub struct Listed {
    pub key: String,
    pub size: u64,
    pub stored_at: SystemTime,
}

/// What a written object must survive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durability {
    /// The process, but not the machine.
    Cached,
    /// A power cut.
    Durable,
    /// A power cut, once its archive is finished. It will not be read soon.
    Archived,
}

/// Where objects live. Keys are relative paths.
trait Objects: Send + Sync {
    fn describe(&self) -> String;
    /// Replaces the object atomically.
    fn write(&self, key: &str, content: &mut dyn Read, durability: Durability) -> io::Result<()>;
    /// Makes the names of archived objects durable.
    fn sync_names(&self, _keys: &[String]) -> io::Result<()> {
        Ok(())
    }
    fn open(&self, key: &str) -> io::Result<Option<Box<dyn Read + Send>>>;
    fn stat(&self, key: &str) -> io::Result<Option<Listed>>;
    fn list(&self, directory: &str) -> io::Result<Vec<Listed>>;
    /// An object that is not there is no error.
    fn delete(&self, key: &str) -> io::Result<()>;
    /// Makes an object count as newly stored, where that is cheap, so that a collection under way spares it.
    fn touch(&self, _key: &str) {}
    /// Whether comparing a stored object costs less than writing it again.
    fn is_local(&self) -> bool;

    fn read(&self, key: &str) -> io::Result<Option<Vec<u8>>> {
        let Some(mut object) = self.open(key)? else { return Ok(None) };
        let mut bytes = Vec::new();
        object.read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }
}

#[derive(Clone)]
pub struct Blobs {
    objects: Arc<dyn Objects>,
}

fn sharded(area: &str, hash: BlobHash) -> String {
    let hex = hash.hex();
    format!("{area}/{}/{hex}", &hex[..1])
}

fn blob_key(hash: BlobHash) -> String {
    sharded("blake3", hash)
}

fn memo_key(key: &str) -> String {
    sharded("memo", BlobHash::of(key.as_bytes()))
}

#[derive(PartialEq, Eq)]
struct Hashed {
    hash: BlobHash,
    size: u64,
}

fn hash_stream(content: impl Read) -> io::Result<Hashed> {
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(content)?;
    Ok(Hashed { hash: BlobHash(hasher.finalize().into()), size: hasher.count() })
}

impl Blobs {
    pub fn in_directory(root: &Path) -> Self {
        Self { objects: Arc::new(directory::Directory::new(root)) }
    }

    pub fn on_s3(settings: &S3Settings) -> Result<Self, BlobError> {
        let unavailable = |source| BlobError::Unavailable { store: settings.url.clone(), source };
        Ok(Self { objects: Arc::new(s3::S3::connect(settings).map_err(unavailable)?) })
    }

    fn failed(&self, source: io::Error) -> BlobError {
        BlobError::Unavailable { store: self.objects.describe(), source }
    }

    pub fn put(&self, bytes: &[u8]) -> Result<BlobHash, BlobError> {
        let hash = BlobHash::of(bytes);
        let format = if bytes.starts_with(b"{") { "json" } else { "binary" };
        self.store(hash, bytes.len() as u64, format, Durability::Durable, || Ok(bytes))?;
        Ok(hash)
    }

    /// Stores something too large for memory. `open` is called twice, and must give the same bytes.
    pub fn put_stream<R: Read>(&self, open: impl Fn() -> io::Result<R>) -> Result<BlobHash, BlobError> {
        let Hashed { hash, size } = open().and_then(hash_stream).map_err(|error| self.failed(error))?;
        self.store(hash, size, "content", Durability::Durable, open)?;
        Ok(hash)
    }

    /// Writes the blob unless it is there already. A damaged local copy is replaced.
    fn store<R: Read>(
        &self,
        hash: BlobHash,
        size: u64,
        format: &'static str,
        durability: Durability,
        open: impl Fn() -> io::Result<R>,
    ) -> Result<(), BlobError> {
        let key = blob_key(hash);
        let write = || {
            let present = if self.objects.is_local() {
                self.objects.touch(&key);
                match self.objects.open(&key)? {
                    Some(stored) => hash_stream(stored)? == Hashed { hash, size },
                    None => false,
                }
            } else {
                self.objects.stat(&key)?.is_some_and(|stored| stored.size == size)
            };
            if !present {
                self.objects.write(&key, &mut open()?, durability)?;
                metrics::counter!("scanner_artifact_bytes_total", "format" => format).increment(size);
            }
            Ok(())
        };
        write().map_err(|error| self.failed(error))
    }

    pub fn get(&self, expected: BlobHash) -> Result<Bytes, BlobError> {
        let bytes = self.objects.read(&blob_key(expected)).map_err(|error| self.failed(error))?;
        let bytes = bytes.ok_or(BlobError::Missing(expected))?;
        let actual = BlobHash::of(&bytes);
        if actual == expected { Ok(bytes.into()) } else { Err(BlobError::Damaged { expected, actual }) }
    }

    /// Checks a blob without holding it in memory.
    pub fn check(&self, expected: BlobHash) -> Result<(), BlobError> {
        let actual = hash_stream(self.open_unchecked(expected)?).map_err(|error| self.failed(error))?.hash;
        if actual == expected { Ok(()) } else { Err(BlobError::Damaged { expected, actual }) }
    }

    /// For content that the caller checks against a digest of its own as it streams, such as a layer.
    pub fn open_unchecked(&self, hash: BlobHash) -> Result<Box<dyn Read + Send>, BlobError> {
        self.objects.open(&blob_key(hash)).map_err(|error| self.failed(error))?.ok_or(BlobError::Missing(hash))
    }

    /// A result that was stored under `key`. One that is missing or damaged is simply computed again.
    pub fn memo(&self, key: &str) -> Option<Bytes> {
        let Ok(Some(stored)) = self.objects.read(&memo_key(key)) else { return None };
        let stored = Bytes::from(stored);
        let (checksum, value) = stored.split_first_chunk()?;
        if BlobHash::of(value).0 == *checksum { Some(stored.slice(checksum.len()..)) } else { None }
    }

    /// Memos are a cache, so they are not synced.
    pub fn put_memo(&self, key: &str, value: &[u8]) -> Result<(), BlobError> {
        let checksum = BlobHash::of(value).0;
        let key = memo_key(key);
        self.objects.write(&key, &mut checksum.chain(value), Durability::Cached).map_err(|error| self.failed(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_blob_is_refused_and_putting_it_again_mends_it() {
        let root = tempfile::tempdir().unwrap();
        let blobs = Blobs::in_directory(root.path());
        let hash = blobs.put(b"content").unwrap();
        std::fs::write(root.path().join(blob_key(hash)), b"c0ntent").unwrap();
        assert!(matches!(blobs.get(hash), Err(BlobError::Damaged { .. })));
        assert!(matches!(blobs.check(hash), Err(BlobError::Damaged { .. })));
        assert_eq!(blobs.put_stream(|| Ok(&b"content"[..])).unwrap(), hash);
        assert_eq!(blobs.get(hash).unwrap(), &b"content"[..]);
        assert!(matches!(blobs.get(BlobHash::of(b"other")), Err(BlobError::Missing(_))));
    }

    #[test]
    fn a_damaged_memo_is_a_miss() {
        let root = tempfile::tempdir().unwrap();
        let blobs = Blobs::in_directory(root.path());
        blobs.put_memo("key", b"value").unwrap();
        assert_eq!(blobs.memo("key").unwrap(), &b"value"[..]);
        std::fs::write(root.path().join(sharded("memo", BlobHash::of(b"key"))), [0; 37]).unwrap();
        assert_eq!(blobs.memo("key"), None);
    }
}
