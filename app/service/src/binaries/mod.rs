//! Signed `richgraph-v1` documents of single binaries.

mod navigation;
mod records;
mod submit;
mod verify;

pub use navigation::{IndexedGraph, RichGraphCache, filter_symbols};
pub(crate) use records::{attestations, log_subject};
pub use records::{find, list, matching, richgraph_bytes, with_variants};
pub use submit::{KeptBinary, kept_binary, submit};
pub use verify::{RichGraphFile, check, verify};
