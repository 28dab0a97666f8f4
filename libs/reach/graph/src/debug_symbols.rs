//! Names that arrive apart from the file that they describe, and perhaps long after its scan.

use crate::functions::NameSource;
use crate::stored;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::io;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Symbol<'a> {
    pub name: Cow<'a, str>,
    pub address: u64,
    /// Zero when it is not known.
    pub size: u64,
    /// The address is that of a copy inside another function.
    pub inlined: bool,
}

impl Symbol<'_> {
    pub fn into_owned(self) -> Symbol<'static> {
        let Self { name, address, size, inlined } = self;
        Symbol { name: Cow::Owned(name.into_owned()), address, size, inlined }
    }
}

/// What a debug file says about the file with the same build id.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DebugSymbols {
    pub build_id: Option<String>,
    pub source: NameSource,
    /// The addresses count from the file's [image base](crate::Functions::image_base).
    pub relative: bool,
    pub symbols: Vec<Symbol<'static>>,
    /// The starts of the functions whose inlined copies are all listed.
    pub described: Vec<u64>,
}

impl DebugSymbols {
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        stored::encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        stored::decode(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.symbols.is_empty()
    }
}
