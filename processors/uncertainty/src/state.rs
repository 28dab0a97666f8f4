//! The uncertainty processor's state stores.

use proofline_core::{GroupedStore, StateStore, StateValue};
use proofline_schemas::assessment::Analysis;
use proofline_schemas::events::{PolicyPublished, SnapshotPublished};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::{Digest, ScanId, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fmt;

const NAME: &str = "uncertainty";
/// Ends a name within a key of the index. Package names contain slashes.
pub(crate) const END_OF_NAME: char = '\n';

pub static SNAPSHOT: StateValue<SnapshotPublished> = StateValue::new(NAME, "snapshot");
pub static POLICY: StateValue<PolicyPublished> = StateValue::new(NAME, "policy");
/// Each tenant's evidence. VEX that came as a feed is under the empty tenant.
pub static EVIDENCE: GroupedStore<str, EvidenceKey, EvidenceRef> = GroupedStore::new(NAME, "evidence/");
/// The scans that are assessed again when feeds, policy or evidence change.
pub static SCANS: StateStore<ScanId, TrackedScan> = StateStore::new(NAME, "scan/");
/// It is apart from [`SCANS`] because it changes far more often.
pub static SENT: StateStore<ScanId, SentAssessment> = StateStore::new(NAME, "sent/");

/// The ids of the tracked scans, which can be listed without reading any scan.
pub static ALL_SCANS: StateStore<ScanId, ()> = StateStore::new(NAME, "all/");
pub static SCANS_BY_PACKAGE: ScansByName = GroupedStore::with_separator(NAME, "package/", END_OF_NAME);
pub static SCANS_BY_VULNERABILITY: ScansByName = GroupedStore::with_separator(NAME, "vulnerability/", END_OF_NAME);

pub type ScansByName = GroupedStore<str, ScanId, ()>;

/// What is kept of a scan between assessments.
#[derive(Serialize, Deserialize)]
pub struct TrackedScan {
    pub(crate) analysis: Analysis,
    pub(crate) watched: Watched,
}

/// The names under which a feed's change could alter a scan.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Watched {
    /// The image's digest is among them, so that evidence about the image finds the scan.
    pub packages: BTreeSet<String>,
    pub vulnerabilities: BTreeSet<String>,
}

/// The last assessment of a scan that was sent on.
#[derive(Default, Serialize, Deserialize)]
pub struct SentAssessment {
    pub(crate) sequence: i64,
    /// The hash of the facts and the policy, from which the findings and the score follow.
    pub(crate) substance: Digest,
    #[serde(default)]
    pub(crate) last_asked: Timestamp,
}

pub struct EvidenceKey<'a>(pub &'a EvidenceRef);

impl fmt::Display for EvidenceKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(piece) = self;
        write!(f, "{}/{}/{}", piece.kind, piece.subject, piece.blob.hex())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_schemas::BlobHash;
    use proofline_schemas::evidence::EvidenceKind;

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        let scan = ScanId([0xab; 16]);
        let id = "ab".repeat(16);
        assert_eq!(SNAPSHOT.stored_key(), "snapshot");
        assert_eq!(POLICY.stored_key(), "policy");
        assert_eq!(SCANS.stored_key(&scan), format!("scan/{id}"));
        assert_eq!(SENT.stored_key(&scan), format!("sent/{id}"));
        assert_eq!(ALL_SCANS.stored_key(&scan), format!("all/{id}"));
        assert_eq!(SCANS_BY_PACKAGE.of("npm/a").stored_key(&scan), format!("package/npm/a\n{id}"));
        assert_eq!(SCANS_BY_VULNERABILITY.of("CVE-1").stored_key(&scan), format!("vulnerability/CVE-1\n{id}"));

        let blob = BlobHash([0xcd; 32]);
        let piece = EvidenceRef { kind: EvidenceKind::Vex, subject: "CVE-1".into(), blob, digest: Digest::default() };
        let expected = format!("evidence/acme/vex/CVE-1/{}", "cd".repeat(32));
        assert_eq!(EVIDENCE.of("acme").stored_key(&EvidenceKey(&piece)), expected);
    }
}
