//! Which native code an image's entrypoint can reach.
//!
//! [`analyse`] traces the entrypoint to its programs, finds the functions and edges of each binary that they load
//! (`module`), and binds those as the loader would (`process`, `linker`, `dynamic_loading`). The call graph that it
//! fills is stored with the scan, and [`Native`] reads that graph's names and call sites later.

mod binaries;
mod closure;
mod decode;
mod dynamic_loading;
mod format;
mod language;
mod linker;
mod memo;
mod module;
mod plugins;
mod process;
pub mod richgraph;
mod runtime;
mod search;
mod symbols;

pub use closure::analyse;
pub use format::Unreadable;
pub use language::Native;
pub use memo::{ANALYZER_VERSION, Memo, NoMemo};
pub use module::MAX_BINARY_BYTES;
pub use proofline_entry::{FileInfo, HostDir, RootFs};
pub use symbols::{demangle, read_debug_symbols};
