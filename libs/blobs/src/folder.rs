//! Files by name, in a directory or on S3, for output that other programs read.

use crate::{Durability, Listed, Objects, S3Settings, directory::Directory, s3::S3};
use std::io;
use std::path::Path;

pub struct Folder(Box<dyn Objects>);

impl Folder {
    pub fn in_directory(root: &Path) -> Self {
        Self(Box::new(Directory::shared(root)))
    }

    pub fn on_s3(settings: &S3Settings) -> io::Result<Self> {
        Ok(Self(Box::new(S3::connect(settings)?)))
    }

    pub fn describe(&self) -> String {
        self.0.describe()
    }

    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        self.0.read(name)
    }

    /// The file is replaced atomically, and is durable when this returns.
    pub fn write(&self, name: &str, mut content: &[u8]) -> io::Result<()> {
        self.0.write(name, &mut content, Durability::Durable)
    }

    /// Every file below a directory.
    pub fn list(&self, directory: &str) -> io::Result<Vec<Listed>> {
        self.0.list(directory)
    }

    pub fn delete(&self, name: &str) -> io::Result<()> {
        self.0.delete(name)
    }
}
