//! Files that callers send. No caller ever names a path: a file is known by the id that it was given.

use super::http::{Answer, Problem};
use super::{directory, entries_with_age, tenant_directory};
use crate::output;
use crate::site::Site;
use anyhow::Result;
use proofline_proof::keys::random_bytes;
use proofline_schemas::RequestId;
use std::path::{Path, PathBuf};
use std::time::Duration;

const UPLOADS: &str = "uploads";
const LIFETIME: Duration = Duration::from_secs(3600);

/// A directory for one request, in which the commands' own readers find what a caller sent.
pub struct Scratch {
    directory: tempfile::TempDir,
    uploads: PathBuf,
}

impl Scratch {
    pub fn new(site: &Site) -> Answer<Self> {
        let uploads = tenant_directory(site, UPLOADS)?;
        Ok(Self { directory: tempfile::tempdir_in(&uploads)?, uploads })
    }

    /// `name` is ours, and is how messages speak of the file.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Answer<PathBuf> {
        Ok(std::fs::write(self.path(name), content).map(|()| self.path(name))?)
    }

    /// Keeps a file for a later request.
    pub fn keep(&self, file: &Path) -> Answer<RequestId> {
        let id = RequestId(random_bytes()?);
        Ok(std::fs::rename(file, self.uploads.join(id.hex())).map(|()| id)?)
    }

    /// An upload serves one request.
    pub fn take(&self, upload: RequestId, name: &str) -> Answer<PathBuf> {
        match std::fs::rename(self.uploads.join(upload.hex()), self.path(name)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Problem::not_found(format!(
                "there is no upload {upload}; one is kept for an hour, or until it is used"
            ))),
            moved => Ok(moved.map(|()| self.path(name))?),
        }
    }

    /// Runs a command's work on these files. Returns its notes too, and blames the caller for what it refuses.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Answer<(T, Vec<String>)> {
        let hide = |text: &str| text.replace(&format!("{}/", self.directory.path().display()), "");
        match output::collect_notes(work) {
            (Ok(value), notes) => Ok((value, notes.iter().map(|note| hide(note)).collect())),
            (Err(error), _) => Err(Problem::of_input(error).reworded(hide)),
        }
    }
}

/// Also removes what a killed server left.
pub fn drop_expired(site: &Site) -> Result<()> {
    for tenant in std::fs::read_dir(directory(site, UPLOADS)?)?.flatten() {
        for (path, age) in entries_with_age(&tenant.path())? {
            // A directory is a request's, which may be a long one.
            let _ = match path.is_dir() {
                true if age > 24 * LIFETIME => std::fs::remove_dir_all(path),
                false if age > LIFETIME => std::fs::remove_file(path),
                _ => continue,
            };
        }
    }
    Ok(())
}
