//! A scan's call graph, in any language. It says which functions may run, and shows a path to those that surely can.
//!
//! An analyser does two things. At scan time it fills a [`CallGraph`], most simply through a [`CallGraphBuilder`]. And
//! it implements [`Language`], so that the stored graph can later be asked about a *sink*, which is a function that an
//! advisory names. Asking needs no image.
//!
//! ```
//! use proofline_callgraph::*;
//! use proofline_schemas::Digest;
//! use proofline_schemas::reach::ReachReason;
//!
//! const SCRIPT: FileKind = FileKind(100);
//!
//! struct Scripts;
//!
//! impl Language for Scripts {
//!     fn handles(&self, kind: FileKind) -> bool {
//!         kind == SCRIPT
//!     }
//! }
//!
//! let mut builder = CallGraphBuilder::default();
//! let file = builder.add_file(FileDescription::new("/app/run", Digest::of(b"its text"), SCRIPT));
//! let start = builder.add_function(file, "start", 0..10);
//! let parse = builder.add_function(file, "parse", 10..20);
//! builder.add_function(file, "unused", 20..30);
//! builder.add_root(start, EdgeKind::Main);
//! builder.add_edge(start, parse, EdgeKind::Call);
//! let graph = builder.finish();
//!
//! let languages = Languages(&[&Scripts]);
//! assert_eq!(graph.find(languages, "parse").judgement.reason, ReachReason::Path);
//! assert_eq!(graph.find(languages, "unused").judgement.reason, ReachReason::FunctionDead);
//! ```
//!
//! An analyser that keeps its edges in a form of its own, as the native one does, skips the builder. It calls
//! [`liveness::search`] and hands the result to [`FileGraph::new`].
//!
//! The graph is stored with postcard, which knows fields and variants by position only. So the order of every stored
//! struct's fields and every stored enum's variants is part of the format.

mod builder;
mod debug_symbols;
mod edge;
mod functions;
mod graph;
mod judgement;
mod language;
mod listing;
pub mod liveness;
pub mod stored;
#[cfg(test)]
mod tests;
mod witness;

pub use builder::{CallGraphBuilder, FileId};
pub use debug_symbols::{DebugSymbols, Symbol};
pub use edge::{CallSiteCode, Edge, EdgeKind, Explanation};
pub use functions::{Function, Functions, Name, NameSource, RuntimeTable};
pub use graph::{Arch, CallGraph, FileDescription, FileGraph, FileKind};
pub use judgement::{Judgement, Lookup};
pub use language::{Language, Languages, SinkPattern};
