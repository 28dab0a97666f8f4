//! Gets at a layer's bytes: from the local cache, or from where the layer is kept.

use crate::archive::Member;
use crate::cache::{CONTENT, Cache};
use crate::compression::{self, Hashing};
use crate::registry::{ImageName, Registries, Remote};
use crate::unpack::{self, Unpacked};
use crate::{COPY_BUFFER_BYTES, Content, ImageError};
use proofline_blobs::Blobs;
use proofline_schemas::Digest;
use proofline_schemas::events::{LayerPlace, LayerRef};
use proofline_schemas::layer::FileEntry;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

/// No file system's clock ticks more slowly than this.
const COARSEST_TICK: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct LayerStore {
    blobs: Blobs,
    cache: Cache,
    registries: Registries,
    /// Whose logins are used.
    tenant: String,
}

/// A file in the cache, named by its digest.
pub(crate) struct Staged {
    pub path: PathBuf,
    pub digest: Digest,
}

impl LayerStore {
    pub fn new(blobs: Blobs, cache_directory: &Path, max_cache_bytes: u64) -> Self {
        Self {
            blobs,
            cache: Cache::new(cache_directory, max_cache_bytes),
            registries: Registries::default(),
            tenant: String::new(),
        }
    }

    pub fn with_registries(self, registries: Registries) -> Self {
        Self { registries, ..self }
    }

    pub fn for_tenant(&self, tenant: &str) -> Self {
        Self { tenant: tenant.into(), ..self.clone() }
    }

    pub fn registries(&self) -> &Registries {
        &self.registries
    }

    pub fn remote(&self, name: &ImageName) -> Result<Remote, ImageError> {
        self.registries.repository(&self.tenant, name)
    }

    /// Copies a layer from its registry to the blob store.
    pub fn download(&self, layer: &LayerRef) -> Result<LayerRef, ImageError> {
        let file = self.cache.begin().map_err(|error| self.cache_error(error))?;
        self.remote(&layer.location.parse()?)?.download(layer, file.as_file(), &|error| self.cache_error(error))?;
        let location = self.blobs.put_stream(|| file.reopen())?.to_string();
        Ok(LayerRef { place: LayerPlace::Blob, location, ..layer.clone() })
    }

    pub fn blobs(&self) -> &Blobs {
        &self.blobs
    }

    fn open(&self, layer: &LayerRef) -> Result<Box<dyn Read + Send>, ImageError> {
        if layer.size as u64 > crate::limits::LAYER_BYTES {
            return Err(unpack::over(layer, "a size", "layer size", crate::limits::LAYER_BYTES));
        }
        match layer.place {
            LayerPlace::File => {
                let member = file_of(layer);
                Ok(Box::new(member.open().map_err(|error| ImageError::unreadable(&member.file, error))?))
            }
            LayerPlace::Blob => Ok(self.blobs.open_unchecked(layer.location.parse().map_err(ImageError::invalid)?)?),
            LayerPlace::Registry => {
                Err(ImageError::Invalid(format!("the layer {} has not been downloaded", layer.digest)))
            }
        }
    }

    /// Streams the layer once: checks its digest, lists and hashes its files, and leaves their bytes in the cache.
    pub fn unpack(&self, layer: &LayerRef) -> Result<(Unpacked, Content), ImageError> {
        let stamp = stamp(layer);
        let source = self.open(layer)?;
        let file = self.cache.begin().map_err(|error| self.cache_error(error))?;
        let unpacked = unpack::unpack(layer, source, file.as_file(), &|error| self.cache_error(error))?;
        if let Some(stamp) = stamp {
            self.blobs.put_memo(&stamp, b"")?;
        }
        let content = self.cache.keep_content(file, layer.digest).map_err(|error| self.cache_error(error))?;
        Ok((unpacked, content))
    }

    /// The layer's files, inflating it again if the cache has lost or damaged any of those `wanted`.
    pub fn content<'f>(
        &self,
        layer: &LayerRef,
        wanted: impl IntoIterator<Item = &'f FileEntry>,
    ) -> Result<Content, ImageError> {
        if let Some(cached) = self.cache.content(layer.digest)
            && wanted.into_iter().all(|file| cached.holds(file))
        {
            return Ok(cached);
        }
        let (_, content) = self.unpack(layer)?;
        Ok(content)
    }

    /// Drops a layer's cached content, after a read of it failed.
    pub fn forget(&self, layer: Digest) {
        let _ = std::fs::remove_file(self.cache.path(layer, CONTENT));
    }

    /// Empties the cache of what has not been used for a time, and returns the bytes freed.
    pub fn free_cache(&self, idle: Duration) -> Result<u64, ImageError> {
        self.cache.free(idle).map_err(|error| self.cache_error(error))
    }

    /// The bytes that [`Self::free_cache`] would free.
    pub fn idle_cache_bytes(&self, idle: Duration) -> Result<u64, ImageError> {
        self.cache.idle_bytes(idle).map_err(|error| self.cache_error(error))
    }

    /// Checks a layer against its digest, unless its file has not been touched since that was last done.
    pub fn confirm(&self, layer: &LayerRef) -> Result<(), ImageError> {
        let Some(stamp) = stamp(layer) else { return self.verify(layer) };
        if self.blobs.memo(&stamp).is_none() {
            self.verify(layer)?;
            self.blobs.put_memo(&stamp, b"")?;
        }
        Ok(())
    }

    /// Checks a layer against its digest without listing it.
    fn verify(&self, layer: &LayerRef) -> Result<(), ImageError> {
        let raw = BufReader::with_capacity(COPY_BUFFER_BYTES, self.open(layer)?);
        let hash = |covered: Box<dyn Read>| {
            let mut hashing = BufWriter::with_capacity(COPY_BUFFER_BYTES, Hashing::new(io::sink()));
            io::copy(&mut covered.take(crate::limits::LAYER_BYTES), &mut hashing)?;
            Ok(Digest::from(hashing.into_inner()?.hasher))
        };
        let actual =
            if layer.digest_is_inflated { compression::inflate(raw).and_then(hash) } else { hash(Box::new(raw)) };
        unpack::check_digest(layer, actual.map_err(|error| unpack::damaged(layer, &error))?)
    }

    /// Copies a layer on this machine to the blob store.
    pub fn upload(&self, layer: &LayerRef) -> Result<LayerRef, ImageError> {
        if layer.place != LayerPlace::File {
            return Ok(layer.clone());
        }
        self.verify(layer)?;
        let location = self.blobs.put_stream(|| file_of(layer).open())?.to_string();
        Ok(LayerRef { place: LayerPlace::Blob, location, offset: 0, ..layer.clone() })
    }

    /// Keeps what `write` writes as a file in the cache, named by its digest.
    pub(crate) fn stage(
        &self,
        write: impl FnOnce(&mut dyn Write) -> Result<(), ImageError>,
    ) -> Result<Staged, ImageError> {
        let file = self.cache.begin().map_err(|error| self.cache_error(error))?;
        let mut out = BufWriter::with_capacity(COPY_BUFFER_BYTES, Hashing::new(file));
        write(&mut out)?;
        let Hashing { inner: file, hasher } = out.into_inner().map_err(|error| self.cache_error(error.into()))?;
        let digest = Digest::from(hasher);
        let path = self.cache.path(digest, "tar");
        self.cache.keep(file, &path).map_err(|error| self.cache_error(error))?;
        Ok(Staged { path, digest })
    }

    /// Whether a directory is the one that the cache lies in, which a scan of a live root must not read.
    pub(crate) fn owns(&self, directory: &Path) -> bool {
        self.cache.directory.parent() == Some(directory)
    }

    pub(crate) fn cache_error(&self, source: io::Error) -> ImageError {
        ImageError::Cache { path: self.cache.directory.display().to_string(), source }
    }
}

/// Names a layer in one state of a file that this process can open. No program can set a file's change time, but a second
/// write within one tick of its clock would not show, so a file that was just changed has no stamp.
fn stamp(layer: &LayerRef) -> Option<String> {
    if layer.place != LayerPlace::File {
        return None;
    }
    let file = File::open(&layer.location).ok()?.metadata().ok()?;
    let changed = UNIX_EPOCH + Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec() as u32);
    if changed.elapsed().ok()? <= COARSEST_TICK {
        return None;
    }
    let LayerRef { digest, digest_is_inflated, offset, size, .. } = layer;
    let state = (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec());
    Some(format!("whole-{digest}-{digest_is_inflated}-{offset}-{size}-{state:?}"))
}

fn file_of(layer: &LayerRef) -> Member {
    Member { file: layer.location.clone().into(), offset: layer.offset as u64, size: layer.size as u64 }
}
