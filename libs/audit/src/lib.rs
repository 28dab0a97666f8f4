//! What an auditor is given, and how it is checked with nothing but a public key.
//!
//! A bundle's members are a function of its [`Contents`]. [`seal`] lays them out and signs them; [`verify`] reads the
//! contents back, follows every hash from the root down, and lays them out again to compare.

mod archive;
pub mod attestation;
mod bundle;
mod cbor;
mod contents;
mod hashes;
mod layout;
pub mod rekor;

pub use archive::MAX_BUNDLE_BYTES;
pub use bundle::{Bundle, Rejection, Sign, Verified, seal, verify};
pub use contents::{Contents, FeedRecord, cited_blobs};

use proofline_proof::breakdown::Mismatch;
use std::collections::BTreeMap;

/// The files of a bundle, by name.
pub type Members = BTreeMap<String, bytes::Bytes>;

/// A fault in a member as a whole.
fn fault(member: &str, field: &str, expected: impl ToString, actual: impl ToString) -> Mismatch {
    Mismatch::new(member, "", field, expected, actual)
}
