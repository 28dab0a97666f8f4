//! Proofline's contracts: the events on the log, the documents they name, and the reports.
//!
//! Stored types only ever gain fields, and a new field has a default and is left out when empty, so that old
//! documents keep their canonical form and their hashes.

#[macro_use]
mod text;

pub mod advisory;
pub mod assessment;
pub mod callgraph;
pub mod catalog;
pub mod change;
mod document;
pub mod entropy;
pub mod events;
pub mod evidence;
pub mod graph;
mod hash;
pub mod inventory;
pub mod layer;
pub mod policy;
pub mod proof;
pub mod reach;
pub mod report;
pub mod richgraph;
mod score;
mod time;
pub mod vex;

pub use document::{Document, Payload};
pub use hash::{BlobHash, Digest, RequestId, ScanId, Seed};
pub use score::Score;
pub use text::{ParseError, name_from_bytes};
pub use time::Timestamp;
