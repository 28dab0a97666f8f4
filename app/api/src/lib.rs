//! The requests and answers that cross a wire, and the HTTP client that sends them.
//!
//! [`Service`] lists the use cases that work both on a data directory and through a server. [`Client`] is the second of
//! those, and `proofline-service` has the first.
//!
//! The doc comments and schema names of the types here are published in the server's OpenAPI document.

pub mod access;
pub mod bench;
pub mod binaries;
mod client;
mod errors;
pub mod evidence;
pub mod exports;
pub mod feeds;
pub mod fleet;
pub mod hooks;
mod page;
pub mod proofs;
pub mod protocol;
mod reporter;
pub mod reports;
pub mod scans;
mod service;

pub use client::{Client, ClientOptions, client_builder, is_private};
pub use errors::{NotFound, local_only};
pub use page::{Noted, Page};
pub use reporter::{NoProgress, ProgressBar, Reporter};
pub use service::{MissingFeeds, ScanRevision, Service};
