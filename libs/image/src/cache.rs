//! Inflated layers on local disk: the bytes of each layer's regular files, end to end.
//!
//! Nothing here is synced. A file's name holds the id of the boot that wrote it, so one that a power cut tore is never
//! read again, and ages out like any other. Content that this process did not just write is checked against each file's hash.

use crate::compression::Hashing;
use proofline_schemas::Digest;
use proofline_schemas::layer::FileEntry;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};
use tempfile::NamedTempFile;

/// A file this young may belong to a scan that is under way, so it stays even if the cache is over its size.
const IN_USE: Duration = Duration::from_secs(3600);
/// For this long, what this process wrote is not hashed a second time.
const FRESH: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Cache {
    pub directory: PathBuf,
    max_bytes: u64,
    boot: String,
    written: Arc<Mutex<HashMap<Digest, Instant>>>,
}

impl Cache {
    pub fn new(directory: &Path, max_bytes: u64) -> Self {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Self {
            directory: directory.to_owned(),
            max_bytes,
            boot: boot.chars().take(8).collect(),
            written: Arc::default(),
        }
    }

    pub fn path(&self, digest: Digest, kind: &str) -> PathBuf {
        self.directory.join(format!("{}.{}.{kind}", digest.hex(), self.boot))
    }

    pub fn content(&self, layer: Digest) -> Option<Content> {
        let file = File::open(self.path(layer, CONTENT)).ok()?;
        // The time only orders eviction.
        let _ = file.set_modified(SystemTime::now());
        let written = self.written.lock().unwrap_or_else(PoisonError::into_inner);
        let is_fresh = written.get(&layer).is_some_and(|at| at.elapsed() < FRESH);
        let checked = if is_fresh { None } else { Some(Mutex::default()) };
        Some(Content { file, checked })
    }

    pub fn keep_content(&self, file: NamedTempFile, layer: Digest) -> io::Result<Content> {
        let file = self.keep(file, &self.path(layer, CONTENT))?;
        let mut written = self.written.lock().unwrap_or_else(PoisonError::into_inner);
        written.retain(|_, at| at.elapsed() < FRESH);
        written.insert(layer, Instant::now());
        Ok(Content { file, checked: None })
    }

    pub fn begin(&self) -> io::Result<NamedTempFile> {
        fs::create_dir_all(&self.directory)?;
        NamedTempFile::new_in(&self.directory)
    }

    pub fn keep(&self, file: NamedTempFile, path: &Path) -> io::Result<File> {
        let file = file.persist(path)?;
        let files = self.files()?;
        let mut excess = files.iter().map(|file| file.size).sum::<u64>().saturating_sub(self.max_bytes);
        for old in files {
            // Inflated content can be rebuilt at any time; a staged archive is its scan's only source.
            let rebuildable = old.path.extension().is_some_and(|kind| kind == CONTENT);
            let may_go = excess > 0 && (rebuildable || old.idle >= IN_USE);
            if may_go && fs::remove_file(old.path).is_ok() {
                excess = excess.saturating_sub(old.size);
            }
        }
        Ok(file)
    }

    /// Those used longest ago first. One that is deleted while open stays readable.
    fn files(&self) -> io::Result<Vec<Cached>> {
        let describe = |entry: fs::DirEntry| {
            let metadata = entry.metadata().ok()?;
            Some(Cached {
                idle: metadata.modified().ok()?.elapsed().unwrap_or_default(),
                size: metadata.len(),
                path: entry.path(),
            })
        };
        let mut files: Vec<_> = fs::read_dir(&self.directory)?.flatten().filter_map(describe).collect();
        files.sort_by_key(|file| std::cmp::Reverse(file.idle));
        Ok(files)
    }

    /// Deletes the files that have not been used for a time, and returns their bytes.
    pub fn free(&self, idle: Duration) -> io::Result<u64> {
        let mut freed = 0;
        for file in self.idle_files(idle)? {
            if fs::remove_file(&file.path).is_ok() {
                freed += file.size;
            }
        }
        Ok(freed)
    }

    pub fn idle_bytes(&self, idle: Duration) -> io::Result<u64> {
        Ok(self.idle_files(idle)?.iter().map(|file| file.size).sum())
    }

    fn idle_files(&self, idle: Duration) -> io::Result<Vec<Cached>> {
        if !self.directory.exists() {
            return Ok(Vec::new());
        }
        let mut files = self.files()?;
        files.retain(|file| file.idle >= idle);
        Ok(files)
    }
}

struct Cached {
    path: PathBuf,
    size: u64,
    idle: Duration,
}

/// The extension of inflated content, with the version of its layout.
pub const CONTENT: &str = "content1";

/// One layer's files, read by offset.
pub struct Content {
    file: File,
    /// The files that were found whole. `None` where all were just written.
    checked: Option<Mutex<HashSet<Extent>>>,
}

#[derive(PartialEq, Eq, Hash)]
struct Extent {
    offset: u64,
    size: u64,
}

impl Content {
    /// Whether the file's bytes are those that were listed. A read does not check that.
    pub fn holds(&self, file: &FileEntry) -> bool {
        let Some(checked) = &self.checked else { return true };
        let checked = || checked.lock().unwrap_or_else(PoisonError::into_inner);
        let extent = Extent { offset: file.offset, size: file.size };
        if checked().contains(&extent) {
            return true;
        }
        let mut hashing = Hashing::new(io::sink());
        let read = io::copy(&mut io::BufReader::with_capacity(1 << 16, self.reader(file)), &mut hashing);
        let is_whole = read.is_ok() && Digest::from(hashing.hasher) == file.sha256;
        if is_whole {
            checked().insert(extent);
        }
        is_whole
    }

    /// Fills `buffer` from `offset` within the file. The range must lie inside it.
    pub fn read_at(&self, file: &FileEntry, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > file.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.file.read_exact_at(buffer, file.offset + offset)
    }

    /// The first `limit` bytes of a file.
    pub fn read(&self, file: &FileEntry, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; file.size.min(limit) as usize];
        self.read_at(file, 0, &mut bytes)?;
        Ok(bytes)
    }

    /// A file as a stream that can seek.
    pub fn reader(&self, file: &FileEntry) -> impl io::Read + io::Seek + use<'_> {
        FileReader { content: self, file: *file, position: 0 }
    }
}

struct FileReader<'a> {
    content: &'a Content,
    file: FileEntry,
    position: u64,
}

impl io::Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.size.saturating_sub(self.position).min(buffer.len() as u64) as usize;
        if length > 0 {
            self.content.read_at(&self.file, self.position, &mut buffer[..length])?;
        }
        self.position += length as u64;
        Ok(length)
    }
}

impl io::Seek for FileReader<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let position = match to {
            io::SeekFrom::Start(position) => Some(position),
            io::SeekFrom::End(distance) => self.file.size.checked_add_signed(distance),
            io::SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
