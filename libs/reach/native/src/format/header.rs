//! What a binary tells the loader about itself. These types are stored by position.

use proofline_callgraph::{Arch, FileKind};
use serde::{Deserialize, Serialize};

/// Each number is the format's [`FileKind`] in stored call graphs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Format {
    #[default]
    Elf = 0,
    Pe = 1,
    MachO = 2,
}

impl Format {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Elf => "ELF",
            Self::Pe => "PE",
            Self::MachO => "Mach-O",
        }
    }

    pub fn kind(self) -> FileKind {
        FileKind(self as u32)
    }

    pub fn of_kind(kind: FileKind) -> Option<Self> {
        [Self::Elf, Self::Pe, Self::MachO].into_iter().find(|format| format.kind() == kind)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub format: Format,
    /// For a processor other than x86-64 and arm64, the libraries are followed and the code is not read.
    pub arch: Arch,
    pub build_id: Option<String>,
    pub is_program: bool,
    pub soname: Option<String>,
    pub loader: Option<String>,
    pub needed: Vec<String>,
    pub rpath: Vec<String>,
    pub runpath: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Import {
    pub name: String,
    pub version: String,
    /// The loader copies the definition into this file at start.
    pub copied: bool,
    /// The file defines it too, and lets an earlier definition win.
    pub defined: bool,
}
