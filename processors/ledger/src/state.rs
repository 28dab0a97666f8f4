//! The ledger's state stores.

use proofline_core::{StateStore, StateValue};
use proofline_proof::merkle::Leaf;
use proofline_schemas::events::CheckpointSigned;
use proofline_schemas::proof::DsseSignature;
use proofline_schemas::{BlobHash, Digest};
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display, Formatter};

const NAME: &str = "ledger";

pub static LATEST_CHECKPOINT: StateValue<CheckpointSigned> = StateValue::new(NAME, "checkpoint");
/// The number of leaves, while that is more than the latest checkpoint covers.
pub static UNSIGNED_SIZE: StateValue<u64> = StateValue::new(NAME, "size");
pub static LEAVES: StateStore<Index, Leaf> = StateStore::new(NAME, "leaf/");
/// The index of each revision's leaf.
pub static LEAF_INDEXES: StateStore<RevisionOf, u64> = StateStore::new(NAME, "index/");
/// The tree's stored hashes.
pub static HASHES: StateStore<Index, Digest> = StateStore::new(NAME, "hash/");
/// Each public key that has signed, in PEM, by its id.
pub static KEYS: StateStore<str, String> = StateStore::new(NAME, "key/");
pub static ANSWERS: StateStore<Envelopes, Answer> = StateStore::new(NAME, "signed/");

/// The answer to a request to sign some envelopes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Answer {
    /// The public key in PEM, and a signature for each envelope.
    Signed {
        key: String,
        signatures: Vec<DsseSignature>,
    },
    Refused(String),
}

/// It is padded with zeros, so that the order of the keys is the order of the indexes.
pub struct Index(pub u64);

impl Display for Index {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(index) = self;
        write!(f, "{index:020}")
    }
}

/// The scan and the revision that a leaf is about.
pub struct RevisionOf<'a>(pub &'a Leaf);

impl Display for RevisionOf<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(leaf) = self;
        write!(f, "{}/{:010}", leaf.scan_id, leaf.revision)
    }
}

/// The hash of the envelopes that are to be signed.
pub struct Envelopes(pub BlobHash);

impl Display for Envelopes {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(hash) = self;
        f.write_str(&hash.hex())
    }
}
