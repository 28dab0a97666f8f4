//! What one pass over a layer records. It depends on the layer alone, so every image that holds the layer shares it.

use crate::Digest;
use crate::inventory::{Distribution, Package};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LayerContents {
    /// In tar order, whiteouts included.
    pub entries: Vec<Entry>,
    pub metadata: Vec<FileMetadata>,
    /// Last as in canonical JSON, which then need not copy the rest to sort it.
    pub schema: String,
}

/// One tar member. The keys are short because a layer may hold millions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(rename = "k")]
    pub kind: EntryKind,
    /// Absolute and normalised.
    #[serde(rename = "p")]
    pub path: Box<str>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntryKind {
    #[serde(rename = "f")]
    File(FileEntry),
    #[serde(rename = "d")]
    Directory,
    #[serde(rename = "s")]
    Symlink(Box<str>),
    /// The absolute path of the file whose content it shares.
    #[serde(rename = "h")]
    HardLink(Box<str>),
    /// A device or a pipe.
    #[serde(rename = "o")]
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileEntry {
    #[serde(rename = "h")]
    pub sha256: Digest,
    #[serde(rename = "m")]
    pub mode: u32,
    #[serde(rename = "n")]
    pub size: u64,
    /// Where its bytes start in the layer's inflated content.
    #[serde(rename = "o")]
    pub offset: u64,
    #[serde(rename = "x", default, skip_serializing_if = "Option::is_none")]
    pub executable: Option<ExecutableFormat>,
}

text_enum! {
    pub enum ExecutableFormat {
        Elf = "elf",
        Pe = "pe",
        MachO = "macho",
    }
}

/// What one analyzer read from one file. It counts only in images whose final tree still holds that file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileMetadata {
    /// The file's index in `entries`.
    pub entry: u32,
    pub analyzer: String,
    pub facts: Vec<Fact>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fact {
    Distribution(Distribution),
    Installed(Box<InstalledPackage>),
    /// The files of a package that is described elsewhere, as dpkg keeps them. `owner` is `name` or `name:arch`.
    OwnedFiles {
        owner: String,
        paths: Vec<String>,
    },
    /// The files of the package that another file in this directory describes, as Python keeps them.
    SiblingFiles(Vec<String>),
    /// The licences that a Debian copyright file names.
    Licenses(Vec<String>),
    /// A program or a shared library, and its build id.
    Binary(Option<String>),
    /// The file, or a part of it, could not be read, and why.
    Unreadable(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct InstalledPackage {
    pub package: Package,
    /// Absolute, or relative to the metadata's directory, and perhaps through symlinks. One that ends with a slash
    /// stands for all that is below it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<String>,
    /// The names that it needs, and the other names that it answers to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub requires: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub provides: Vec<String>,
    /// Its code is in the file that describes it: a jar, or a Go or Rust program.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub embedded: bool,
    /// It is installed only if one of `files` is there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_a_file: bool,
    /// The archive within the file that holds it, and that archive's hash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<(String, Digest)>,
}

impl From<Package> for InstalledPackage {
    fn from(package: Package) -> Self {
        Self {
            package,
            files: Vec::new(),
            requires: Vec::new(),
            provides: Vec::new(),
            embedded: false,
            needs_a_file: false,
            member: None,
        }
    }
}

impl From<InstalledPackage> for Fact {
    fn from(installed: InstalledPackage) -> Self {
        Self::Installed(Box::new(installed))
    }
}
