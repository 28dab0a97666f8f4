//! Objects as files.

use crate::{Durability, Listed, Objects, direct};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const COPY_BUFFER_BYTES: usize = 256 << 10;

pub struct Directory {
    root: PathBuf,
    /// Of new files, before the umask.
    mode: u32,
}

impl Directory {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), mode: 0o600 }
    }

    /// For files that other users' programs read.
    pub fn shared(root: &Path) -> Self {
        Self { root: root.to_owned(), mode: 0o666 }
    }
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

impl Objects for Directory {
    fn describe(&self) -> String {
        self.root.display().to_string()
    }

    fn write(&self, key: &str, content: &mut dyn Read, durability: Durability) -> io::Result<()> {
        let path = self.root.join(key);
        let parent = path.parent().unwrap_or(&self.root);
        let new_directories: Vec<_> = parent.ancestors().take_while(|directory| !directory.exists()).collect();
        if !new_directories.is_empty() {
            fs::create_dir_all(parent)?;
        }
        let mut file =
            tempfile::Builder::new().permissions(fs::Permissions::from_mode(self.mode)).tempfile_in(parent)?;
        if durability == Durability::Archived {
            direct::copy(content, file.as_file())?;
        } else {
            io::copy(&mut io::BufReader::with_capacity(COPY_BUFFER_BYTES, content), file.as_file_mut())?;
        }
        if durability != Durability::Cached {
            file.as_file().sync_data()?;
        }
        file.persist(&path)?;
        if durability == Durability::Cached {
            return Ok(());
        }
        // An archive syncs the directories of all its objects at once, when it is finished.
        if durability == Durability::Durable {
            sync(parent)?;
        }
        for directory in new_directories {
            if let Some(above) = directory.parent() {
                sync(above)?;
            }
        }
        Ok(())
    }

    fn sync_names(&self, keys: &[String]) -> io::Result<()> {
        let parents: BTreeSet<_> = keys.iter().filter_map(|key| Path::new(key).parent()).collect();
        parents.into_iter().try_for_each(|parent| sync(&self.root.join(parent)))
    }

    fn open(&self, key: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        Ok(if_found(File::open(self.root.join(key)))?.map(|file| Box::new(file) as _))
    }

    fn read(&self, key: &str) -> io::Result<Option<Vec<u8>>> {
        if_found(fs::read(self.root.join(key)))
    }

    fn stat(&self, key: &str) -> io::Result<Option<Listed>> {
        let Some(metadata) = if_found(fs::metadata(self.root.join(key)))? else { return Ok(None) };
        Ok(Some(Listed { key: key.to_owned(), size: metadata.len(), stored_at: metadata.modified()? }))
    }

    fn list(&self, directory: &str) -> io::Result<Vec<Listed>> {
        let mut files = Vec::new();
        for entry in if_found(fs::read_dir(self.root.join(directory)))?.into_iter().flatten() {
            let entry = entry?;
            let key = format!("{directory}/{}", entry.file_name().to_string_lossy());
            if entry.file_type()?.is_dir() { files.extend(self.list(&key)?) } else { files.extend(self.stat(&key)?) }
        }
        Ok(files)
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        if_found(fs::remove_file(self.root.join(key))).map(drop)
    }

    fn touch(&self, key: &str) {
        let _ = File::open(self.root.join(key)).and_then(|file| file.set_modified(SystemTime::now()));
    }

    fn is_local(&self) -> bool {
        true
    }
}
