//! What the readers of evidence share.

use crate::instance::Instance;
use anyhow::Result;
use proofline_schemas::Digest;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};

/// For a memory map or a list of sinks.
pub const MAX_TEXT_BYTES: u64 = 16 << 20;

/// Stores one piece of evidence. It is not in force until it is published.
pub fn store(instance: &Instance, kind: EvidenceKind, subject: String, bytes: &[u8]) -> Result<EvidenceRef> {
    Ok(EvidenceRef { kind, subject, blob: instance.blobs().put(bytes)?, digest: Digest::of(bytes) })
}
