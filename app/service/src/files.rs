//! The files that are kept in the data directory, outside the log and the blob store.

use crate::instance::Instance;
use anyhow::Result;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A directory of the server's own, which only its owner can enter. It is made if it is missing.
pub fn server_directory(instance: &Instance, name: &str) -> io::Result<PathBuf> {
    let path = instance.data.join("serve").join(name);
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    Ok(path)
}

/// The part of such a directory that is the tenant's.
pub fn tenant_directory(instance: &Instance, name: &str) -> io::Result<PathBuf> {
    // A tenant may be called `..`, so its name is never a whole part of a path.
    server_directory(instance, &format!("{name}/tenant-{}", instance.tenant))
}

/// When this returns, the file is whole and durable, or as it was.
pub(crate) fn write_whole(directory: &Path, name: &str, bytes: &[u8]) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(directory.join(name))?;
    Ok(())
}

/// Turns the error for a file that does not exist into `None`.
pub fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

pub struct AgedEntry {
    pub path: PathBuf,
    /// The time since it last changed, or zero if that cannot be told.
    pub age: Duration,
}

pub fn entries_with_age(directory: &Path) -> io::Result<Vec<AgedEntry>> {
    let mut entries = Vec::new();
    for entry in std::fs::read_dir(directory)?.flatten() {
        let modified = entry.metadata().and_then(|metadata| metadata.modified());
        let age = modified.ok().and_then(|time| time.elapsed().ok());
        entries.push(AgedEntry { path: entry.path(), age: age.unwrap_or_default() });
    }
    Ok(entries)
}
