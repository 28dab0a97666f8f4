//! Which native code an image's entrypoint can reach.
//!
//! [`analyse`] traces the entrypoint to its programs, builds a graph for each binary that they load (`module`),
//! binds those as the loader would (`process`, `liveness`, `late`), and searches twice: over resolved edges for
//! proofs, and over everything that may happen for ruling code out. The [`Graph`] it gives is stored with the scan.

mod closure;
mod decode;
mod format;
mod graph;
mod late;
mod library;
mod liveness;
mod module;
mod plugins;
mod process;
pub mod richgraph;
mod runtime;
mod search;
mod sinks;
mod stored;
mod symbols;
mod witness;

pub use format::Unreadable;
pub use graph::Graph;
pub use module::MAX_BINARY_BYTES;
pub use proofline_entry::{
    FileInfo, HostDir, RootFs, is_shared_object, language_of_runtime, language_of_script, shared_objects_among,
};
pub use sinks::Judgement;
pub use symbols::{DebugSymbols, SymbolSource, demangle};

use proofline_schemas::reach::{Closure, Launch};
use std::io;

/// Changes whenever the same input may give another result.
pub const ANALYZER_VERSION: u32 = 2;

/// Keeps results for single files. A key holds the analyzer's version and the file's hash.
pub trait Memo: Sync {
    fn get(&self, key: &str) -> Option<bytes::Bytes>;
    fn put(&self, key: &str, value: &[u8]) -> io::Result<()>;
    /// Told early of a file that will very likely be in the closure.
    fn expect(&self, _file: &FileInfo) {}
}

/// Keeps nothing.
pub struct NoMemo;

impl Memo for NoMemo {
    fn get(&self, _: &str) -> Option<bytes::Bytes> {
        None
    }

    fn put(&self, _: &str, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

/// The files that the entrypoint loads, and the graph of their functions. Fails only when a file cannot be read or
/// the memo cannot be written: a binary that cannot be understood is listed in the closure.
pub fn analyse(root: &dyn RootFs, launch: &Launch, memo: &dyn Memo) -> io::Result<(Closure, Graph)> {
    closure::analyse(root, launch, memo)
}
