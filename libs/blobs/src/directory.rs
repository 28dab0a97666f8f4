//! Objects as files.

use crate::Objects;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub struct Directory {
    root: PathBuf,
}

impl Directory {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned() }
    }
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Objects for Directory {
    fn describe(&self) -> String {
        self.root.display().to_string()
    }

    fn write(&self, key: &str, content: &mut dyn Read, durable: bool) -> io::Result<()> {
        let path = self.root.join(key);
        let parent = path.parent().unwrap_or(&self.root);
        let new_directories: Vec<_> = parent.ancestors().take_while(|directory| !directory.exists()).collect();
        fs::create_dir_all(parent)?;
        let mut file = tempfile::NamedTempFile::new_in(parent)?;
        io::copy(&mut io::BufReader::with_capacity(1 << 18, content), file.as_file_mut())?;
        if durable {
            file.as_file().sync_data()?;
        }
        file.persist(&path)?;
        if durable {
            for directory in parent.ancestors().take(new_directories.len() + 1) {
                File::open(directory)?.sync_all()?;
            }
        }
        Ok(())
    }

    fn open(&self, key: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        Ok(if_found(File::open(self.root.join(key)))?.map(|file| Box::new(file) as _))
    }

    fn read(&self, key: &str) -> io::Result<Option<Vec<u8>>> {
        if_found(fs::read(self.root.join(key)))
    }

    fn size(&self, key: &str) -> io::Result<Option<u64>> {
        Ok(if_found(fs::metadata(self.root.join(key)))?.map(|metadata| metadata.len()))
    }

    fn is_local(&self) -> bool {
        true
    }
}
