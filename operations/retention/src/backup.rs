//! A data directory as it was at one moment. The log is copied first, so every blob that it names is there.

use crate::lock::Lock;
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

/// These are copied apart, or come back by themselves.
const LEFT_OUT: [&str; 6] = ["log", "cache", "mirror", "state", "notify", "blobs/memo"];

pub struct Backup<'a> {
    pub data: &'a Path,
    /// A directory that does not exist yet.
    pub destination: &'a Path,
    /// An earlier backup on the same file system, to share unchanged blobs with.
    pub earlier: Option<&'a Path>,
}

impl Backup<'_> {
    /// `copy_log` writes a checkpoint of the log at the path that it is given. Returns the bytes of the other files.
    pub fn run(&self, copy_log: impl FnOnce(&Path) -> Result<()>) -> Result<u64> {
        let target = std::path::absolute(self.destination)?;
        let shown = self.destination.display();
        ensure!(!target.exists(), "{shown} exists already; name a new directory");
        let parent = target.parent().and_then(|parent| parent.canonicalize().ok());
        let parent = parent.with_context(|| format!("the directory that would hold {shown} does not exist"))?;
        ensure!(!parent.starts_with(self.data), "{shown} is inside the data directory");
        let _no_collection = Lock::take(self.data)?;

        // The copy gets its name only when it is whole.
        let partial = tempfile::Builder::new().prefix(".partial-backup-").tempdir_in(&parent)?;
        let copy = partial.path().join("data");
        fs::DirBuilder::new().mode(0o700).create(&copy)?;
        copy_log(&copy.join("log"))?;
        let bytes = self.copy_directory(Path::new(""), &copy).with_context(|| format!("cannot write {shown}"))?;
        fs::rename(&copy, &target)?;
        File::open(&parent)?.sync_all()?;
        Ok(bytes)
    }

    /// `directory` is relative to the data directory and to `copy`. Returns the bytes that were copied.
    fn copy_directory(&self, directory: &Path, copy: &Path) -> io::Result<u64> {
        let mut bytes = 0;
        for entry in fs::read_dir(self.data.join(directory))? {
            let name = entry?.file_name();
            let path = directory.join(&name);
            if name.as_encoded_bytes().starts_with(b".") || LEFT_OUT.iter().any(|other| path == Path::new(other)) {
                continue;
            }
            let source = self.data.join(&path);
            let target = copy.join(&path);
            if source.is_dir() {
                fs::create_dir(&target)?;
                bytes += self.copy_directory(&path, copy)?;
            } else if source.is_file() && !self.link_to_earlier(&path, &target) {
                bytes += fs::copy(source, &target)?;
                File::open(target)?.sync_all()?;
            }
        }
        File::open(copy.join(directory))?.sync_all()?;
        Ok(bytes)
    }

    /// Only a blob can be shared, since it never changes. Returns whether it was.
    fn link_to_earlier(&self, path: &Path, target: &Path) -> bool {
        match self.earlier {
            Some(earlier) if path.starts_with("blobs") => fs::hard_link(earlier.join(path), target).is_ok(),
            _ => false,
        }
    }
}
