//! The catalog's state stores.

use proofline_core::{GroupedStore, StateStore, StateValue};
use proofline_schemas::catalog::{DeadLetterEntry, FindingEntry, RequestStatus, RevisionEntry, ScanSummary};
use proofline_schemas::events::{PolicyPublished, Position};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::{Digest, RequestId, ScanId, Timestamp};
use std::fmt::{self, Display, Formatter};

const NAME: &str = "catalog";

pub static REQUESTS: StateStore<RequestId, RequestStatus> = StateStore::new(NAME, "request/");
/// Each scan's requests that have no outcome yet.
pub static PENDING: GroupedStore<ScanId, RequestId, RequestId> = GroupedStore::new(NAME, "pending/");
/// Each tenant's scans that are not retired.
pub static SCANS: GroupedStore<str, ScanId, ScanSummary> = GroupedStore::new(NAME, "scan/");
/// The summary of a retired scan is kept here, where no listing finds it.
pub static RETIRED: StateStore<ScanId, ScanSummary> = StateStore::new(NAME, "retired/");
/// The time of the last request before a scan was retired.
pub static IDLE_SINCE: StateStore<ScanId, Timestamp> = StateStore::new(NAME, "idle/");
/// When each scan was last asked for under a reference. The value is stored as a JSON array.
pub static SCANS_BY_REFERENCE: GroupedStore<Reference, ScanId, (Timestamp, ScanId)> = GroupedStore::new(NAME, "name/");
pub static REVISIONS: GroupedStore<ScanId, RevisionNumber, RevisionEntry> = GroupedStore::new(NAME, "revision/");
/// Where the finding events are of a revision whose score has not arrived yet.
pub static PARTS: StateStore<ScanId, Vec<Position>> = StateStore::new(NAME, "parts/");
/// Each scan's current findings, by their keys.
pub static FINDINGS: GroupedStore<ScanId, str, FindingEntry> = GroupedStore::new(NAME, "finding/");
/// The dead letters that have not been retried, by their ids.
pub static DEAD_LETTERS: StateStore<str, DeadLetterEntry> = StateStore::new(NAME, "dead/");
pub static POLICY: StateValue<PolicyPublished> = StateValue::new(NAME, "policy");
/// Each tenant's evidence. VEX that came as a feed is under the empty tenant.
pub static EVIDENCE: GroupedStore<str, EvidenceKey, EvidenceRef> = GroupedStore::new(NAME, "evidence/");
/// Each tenant's waivers whose expiry has not been announced. The value is a JSON array of the tenant and the waivers.
pub static EXPIRING: GroupedStore<str, ExpiryKey, (String, EvidenceRef)> = GroupedStore::new(NAME, "expiring/");

/// An image reference, as one tenant uses it.
pub struct Reference<'a> {
    pub tenant: &'a str,
    pub reference: &'a str,
}

impl Display for Reference<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.tenant, Digest::of(self.reference.as_bytes()).hex())
    }
}

/// It is padded with zeros, so that the order of the keys is the order of the revisions.
pub struct RevisionNumber(pub i32);

impl Display for RevisionNumber {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(revision) = self;
        write!(f, "{revision:010}")
    }
}

pub struct EvidenceKey<'a>(pub &'a EvidenceRef);

impl Display for EvidenceKey<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(piece) = self;
        write!(f, "{}/{}/{}", piece.kind, piece.subject, piece.blob)
    }
}

/// It leaves out the kind, so that waivers and the announcement of their expiry have the same key.
pub struct ExpiryKey<'a>(pub &'a EvidenceRef);

impl Display for ExpiryKey<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(piece) = self;
        write!(f, "{}/{}", piece.subject, piece.blob)
    }
}
