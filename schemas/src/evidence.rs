//! What users add to sharpen a result. Each piece is a blob; an assessment lists the pieces that it used.

use crate::{BlobHash, Digest};
use apache_avro::AvroSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

text_enum! {
    pub enum EvidenceKind {
        /// The names in a debug file. Its subject is a build id.
        Symbols = "symbols",
        /// [`SinkList`]. It has no subject.
        Sinks = "sinks",
        /// [`RuntimeMap`]. Its subject is an image's digest.
        Runtime = "runtime",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, AvroSchema)]
#[serde(rename_all = "camelCase")]
pub struct EvidenceRef {
    pub kind: EvidenceKind,
    /// What it is about, so that an assessment need not open what cannot apply.
    pub subject: String,
    pub blob: BlobHash,
    /// The SHA-256 of the blob, for manifests.
    pub digest: Digest,
}

/// The vulnerable functions of each vulnerability.
pub type SinkList = BTreeMap<String, BTreeSet<String>>;

/// The files that a running process had mapped as code, each with the ids of the components that own it.
pub type RuntimeMap = BTreeMap<String, BTreeSet<String>>;
