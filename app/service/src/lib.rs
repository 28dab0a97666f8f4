//! Proofline's use cases. Each is a function of an [`Instance`] and typed values, and returns typed values.
//!
//! Nothing here parses a command line, speaks HTTP or prints. Notes and progress go to the instance's
//! [`Reporter`](proofline_api::Reporter).

pub mod attest;
pub mod attestation;
pub mod bench;
pub mod binaries;
pub mod bundles;
pub mod config;
pub mod dead_letters;
pub mod entropy;
pub mod evidence;
pub mod explanation;
pub mod exports;
pub mod feeds;
pub mod files;
pub mod fleet;
mod follow;
pub mod gate;
pub mod history;
mod instance;
pub mod keys;
pub mod ledger;
mod local;
pub mod lookup;
pub mod notify;
pub mod policy;
pub mod reach;
mod rekor;
pub mod replay;
pub mod reports;
pub mod retention;
mod revision;
pub mod scan;
pub mod signals;
pub mod sink;
pub mod sweep;
pub mod sync;
pub mod tokens;
pub mod topology;
pub mod unknowns;
mod waiting;
pub mod waiver_expiry;

pub use instance::{Instance, InstanceOptions};
pub use revision::Revision;
