//! Files that callers send. No caller ever names a path: a file is known by the id that it was given.

use crate::problem::{Answer, Problem};
use crate::reporters::CollectingReporter;
use anyhow::Result;
use proofline_api::Noted;
use proofline_proof::keys::random_bytes;
use proofline_schemas::RequestId;
use proofline_service::Instance;
use proofline_service::files::{AgedEntry, entries_with_age, server_directory, tenant_directory, unless_missing};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const UPLOADS: &str = "uploads";
const UPLOAD_LIFETIME: Duration = Duration::from_hours(1);
/// A scratch directory is a request's, which may be a long one.
const SCRATCH_LIFETIME: Duration = Duration::from_hours(24);

/// A directory for one request, in which a use case finds the files that the caller sent.
pub struct Scratch {
    instance: Instance,
    directory: tempfile::TempDir,
    uploads: PathBuf,
}

impl Scratch {
    pub fn new(instance: &Instance) -> Answer<Self> {
        let uploads = tenant_directory(instance, UPLOADS)?;
        Ok(Self { instance: instance.clone(), directory: tempfile::tempdir_in(&uploads)?, uploads })
    }

    /// `name` is ours, and is how messages speak of the file.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Answer<PathBuf> {
        let path = self.path(name);
        std::fs::write(&path, content)?;
        Ok(path)
    }

    /// Keeps a file for a later request.
    pub fn keep(&self, file: &Path) -> Answer<RequestId> {
        let id = RequestId(random_bytes()?);
        std::fs::rename(file, self.uploads.join(id.hex()))?;
        Ok(id)
    }

    /// Moves an upload here, since it serves only one request.
    pub fn take(&self, upload: RequestId, name: &str) -> Answer<PathBuf> {
        let path = self.path(name);
        match unless_missing(std::fs::rename(self.uploads.join(upload.hex()), &path))? {
            Some(()) => Ok(path),
            None => Err(Problem::not_found(format!(
                "there is no upload {upload}; one is kept for an hour, or until it is used"
            ))),
        }
    }

    /// Runs a use case on these files, and collects its notes. What it refuses is the caller's fault.
    pub fn run<T>(&self, use_case: impl FnOnce(&Instance) -> Result<T>) -> Answer<Noted<T>> {
        let own_path = format!("{}/", self.directory.path().display());
        let hide_path = |text: &str| text.replace(&own_path, "");
        let reporter = Arc::new(CollectingReporter::default());
        match use_case(&self.instance.with_reporter(reporter.clone())) {
            Ok(result) => {
                Ok(Noted { result, notes: reporter.take_notes().iter().map(|note| hide_path(note)).collect() })
            }
            Err(error) => Err(Problem::of_input(error).reworded(hide_path)),
        }
    }
}

/// Also removes what a killed server left.
pub fn drop_expired(instance: &Instance) -> Result<()> {
    for tenant in std::fs::read_dir(server_directory(instance, UPLOADS)?)?.flatten() {
        for AgedEntry { path, age } in entries_with_age(&tenant.path())? {
            // A request may take or remove the entry meanwhile, so a failure here means nothing.
            if path.is_dir() {
                if age > SCRATCH_LIFETIME {
                    let _ = std::fs::remove_dir_all(path);
                }
            } else if age > UPLOAD_LIFETIME {
                let _ = std::fs::remove_file(path);
            }
        }
    }
    Ok(())
}
