//! What users add to sharpen a result. Each piece is a blob; an assessment lists the pieces that it used.

use crate::{BlobHash, Digest, Payload, Timestamp};
use apache_avro::AvroSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const MAX_QUOTED_REASON_CHARS: usize = 300;

text_enum! {
    pub enum EvidenceKind {
        /// The names in a debug file. Its subject is a build id.
        Symbols = "symbols",
        /// [`SinkList`]. It has no subject.
        Sinks = "sinks",
        /// [`RuntimeMap`]. Its subject is an image's digest.
        Runtime = "runtime",
        /// A `VexDocument`. Its subject is a vulnerability's id in capitals, or nothing if it came with one scan.
        Vex = "vex",
        /// A list of [`Waiver`]s. Its subject is their expiry.
        Waivers = "waivers",
        /// Says that the time in its subject has come.
        Expiry = "expiry",
        /// A [`Workload`]. Its subject is an image's digest.
        Containment = "containment",
        /// A [`SignedClaim`]. Its subject is an image's digest.
        Provenance = "provenance",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, AvroSchema, JsonSchema)]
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

/// A person's decision to accept a finding or an opaque file.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Waiver {
    /// An id or an alias.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vulnerability: Option<String>,
    /// A name or a purl.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub package: Option<String>,
    /// Globs, one of which must match each file that shows the package.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<String>,
    /// An opaque file's path, or its `sha256:` digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<Digest>,
    pub author: String,
    pub reason: String,
    pub expires: Option<Timestamp>,
}

/// How one container runs. What is not stated is taken from the image's config.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Workload {
    pub name: String,
    pub seccomp: bool,
    pub read_only: bool,
    pub root: Option<bool>,
    pub net_facing: Option<bool>,
    /// Of two descriptions of one workload, the later counts.
    pub stated_at_millis: u64,
}

/// Something signed about an image. Whether a trusted key signed it is decided under each policy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignedClaim {
    /// `cosign signature`, or the predicate type of an attestation.
    pub kind: String,
    /// The bytes that were signed.
    pub message: Payload,
    pub signatures: Vec<Payload>,
}

impl Waiver {
    pub fn describe(&self) -> String {
        let until = self.expires.map(|end| format!(" until {end}")).unwrap_or_default();
        let reason: String = self.reason.chars().take(MAX_QUOTED_REASON_CHARS).collect();
        format!("waived by {}{until}: {reason}", self.author)
    }
}
