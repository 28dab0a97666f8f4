//! RocksDB as both logs use it, behind a lock that tells a second process to look elsewhere.

use bytes::Bytes;
use proofline_core::{LogError, Store};
use rocksdb::{BlockBasedOptions, DB, DBCompressionType, Options, WriteBatch, WriteOptions};
use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const FORMAT_KEY: &[u8] = b"format";
const FORMAT: &[u8] = b"1";
/// Distributions build RocksDB with assertions, and one ends the process at the next line of its text log after a
/// write to that failed. So it gets room for the lines that it starts with, and may write no others.
const ROOM_TO_OPEN: u64 = 1 << 20;

/// What a write must survive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The end of the process, but not a power cut.
    Buffered,
    /// A power cut.
    Synced,
}

/// The free bytes of a directory's file system, or `None` if that has no fixed size or does not say.
fn free_bytes(path: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(path).ok()?;
    if disk.f_blocks == 0 { None } else { Some(disk.f_bfree.saturating_mul(disk.f_frsize)) }
}

pub struct Database {
    // Closed before the lock is released.
    db: DB,
    path: PathBuf,
    _lock: File,
}

impl Database {
    /// `None` while another process has it open.
    pub fn try_open(path: &Path) -> Result<Option<Self>, LogError> {
        let failed = |cause: &dyn std::fmt::Display| LogError(format!("cannot open {}: {cause}", path.display()));
        std::fs::create_dir_all(path).map_err(|error| failed(&error))?;
        let lock = File::create(path.join("holder.lock")).map_err(|error| failed(&error))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            locked => locked.map_err(|error| failed(&error))?,
        }
        if free_bytes(path).is_some_and(|free| free < ROOM_TO_OPEN) {
            return Err(failed(&"No space left on device; free some and try again"));
        }
        let db = options().and_then(|options| DB::open(&options, path)).map_err(|error| failed(&error))?;
        match db.get(FORMAT_KEY).map_err(|error| failed(&error))? {
            None => db.put(FORMAT_KEY, FORMAT).map_err(|error| failed(&error))?,
            Some(format) if format == FORMAT => {}
            Some(_) => return Err(failed(&"a newer release of Proofline wrote it; upgrade to read it")),
        }
        Ok(Some(Self { db, path: path.to_owned(), _lock: lock }))
    }

    fn failed(&self, error: rocksdb::Error) -> LogError {
        LogError(format!("the database in {} failed: {error}", self.path.display()))
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, LogError> {
        Ok(self.db.get(key).map_err(|error| self.failed(error))?.map(Bytes::from))
    }

    /// Up to `limit` entries whose keys are `prefix` and then something from `from` on, without the prefix.
    pub(crate) fn range(&self, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, LogError> {
        let mut options = rocksdb::ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix.to_vec()));
        let mut cursor = self.db.raw_iterator_opt(options);
        cursor.seek([prefix, from].concat());
        let mut entries = Vec::new();
        while entries.len() < limit
            && let Some((key, value)) = cursor.item()
        {
            entries.push((key[prefix.len()..].to_vec(), Bytes::copy_from_slice(value)));
            // A step past the last one would read and unpack the next record, which may be a large one.
            if entries.len() < limit {
                cursor.next();
            }
        }
        cursor.status().map_err(|error| self.failed(error))?;
        Ok(entries)
    }

    /// RocksDB gives the copy its name only when it is whole, so one that is there already is from a repeated call.
    pub(crate) fn checkpoint(&self, target: &Path) -> Result<(), LogError> {
        if target.exists() {
            return Ok(());
        }
        let checkpoint = rocksdb::checkpoint::Checkpoint::new(&self.db).map_err(|error| self.failed(error))?;
        checkpoint.create_checkpoint(target).map_err(|error| self.failed(error))
    }

    pub(crate) fn write(&self, batch: WriteBatch, durability: Durability) -> Result<(), LogError> {
        let mut options = WriteOptions::default();
        options.set_sync(durability == Durability::Synced);
        self.db.write_opt(batch, &options).map_err(|error| self.failed(error))
    }
}

fn options() -> Result<Options, rocksdb::Error> {
    // The table format and compression are pinned so that the bundled RocksDB and a distribution's read each other's files.
    let mut tables = BlockBasedOptions::default();
    tables.set_format_version(5);
    tables.set_bloom_filter(10.0, false);
    tables.set_block_size(16 * 1024);
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(32 << 20);
    options.set_max_open_files(256);
    options.set_log_level(rocksdb::LogLevel::Header);
    options.set_keep_log_file_num(2);
    // Reserving room for its logs, and giving it back on closing, costs a short command more than it saves.
    options.get_options_from_string("allow_fallocate=false")
}

/// The state of one task.
#[derive(Clone)]
pub struct StateStore {
    database: Arc<Database>,
    prefix: String,
}

impl StateStore {
    pub fn new(database: Arc<Database>, processor: &str, partition: i32) -> Self {
        Self { database, prefix: format!("s/{processor}/{partition}/") }
    }

    pub(crate) fn stage(&self, batch: &mut WriteBatch, changes: &BTreeMap<String, Option<Bytes>>) {
        for (key, value) in changes {
            let key = [self.prefix.as_bytes(), key.as_bytes()].concat();
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
    }

    /// Applies the changes atomically.
    pub fn apply(&self, changes: &BTreeMap<String, Option<Bytes>>) -> Result<(), LogError> {
        self.write(changes, Durability::Buffered)
    }

    /// The same, for state that no log could restore after a power cut.
    pub fn apply_durably(&self, changes: &BTreeMap<String, Option<Bytes>>) -> Result<(), LogError> {
        self.write(changes, Durability::Synced)
    }

    fn write(&self, changes: &BTreeMap<String, Option<Bytes>>, durability: Durability) -> Result<(), LogError> {
        let mut batch = WriteBatch::default();
        self.stage(&mut batch, changes);
        self.database.write(batch, durability)
    }

    /// The entries under `prefix` in the first `partitions` of a processor, in key order.
    pub fn scan_all(
        database: &Arc<Database>,
        processor: &str,
        partitions: i32,
        prefix: &str,
    ) -> Result<Vec<(String, Bytes)>, LogError> {
        let mut entries = Vec::new();
        for partition in 0..partitions {
            entries.extend(Self::new(database.clone(), processor, partition).scan(prefix)?);
        }
        entries.sort();
        Ok(entries)
    }
}

impl Store for StateStore {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        self.database.get(&[self.prefix.as_bytes(), key.as_bytes()].concat())
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        let entries = self.database.range(format!("{}{prefix}", self.prefix).as_bytes(), b"", usize::MAX)?;
        Ok(entries
            .into_iter()
            .map(|(rest, value)| (format!("{prefix}{}", String::from_utf8_lossy(&rest)), value))
            .collect())
    }
}
