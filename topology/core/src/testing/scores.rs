//! Sample events of the scores topic, for testing what reads it.

use crate::{Log, LogExt};
use proofline_proof::dsse;
use proofline_schemas::advisory::Severity;
use proofline_schemas::assessment::Tier;
use proofline_schemas::events::{Asked, Context, FindingsScored, ImageScored, ScoredFinding};
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::{Finding, FindingCounts, FindingStatus, Verdict};
use proofline_schemas::vex::{Conclusion, GateAction, VexStatus};
use proofline_schemas::{BlobHash, Digest, Document, RequestId, ScanId, Score, Timestamp};

pub const TENANT: &str = "acme";
pub const IMAGE: &str = "registry.example/app:1";
pub const SCAN: ScanId = ScanId([0xaa; 16]);

/// The context of a rescore of [`SCAN`].
pub fn rescore() -> Context {
    Context { scan_id: Some(SCAN), ..Context::of_tenant(TENANT) }
}

/// The context of a request for [`SCAN`].
pub fn request(number: u8) -> Context {
    Context { request_id: Some(RequestId([number; 16])), ..rescore() }
}

/// An open finding in `libexample`, whose key is its id. The score is in hundredths.
pub fn finding(id: &str, score: i64) -> Finding {
    Finding {
        id: id.into(),
        key: id.into(),
        aliases: Vec::new(),
        summary: String::new(),
        component: "pkg:generic/libexample@1".into(),
        package: "libexample".into(),
        version: "1".into(),
        purl: None,
        fixed_version: None,
        score: Score::hundredths(score),
        severity: Severity::High,
        cvss: Score::hundredths(750),
        epss: None,
        kev: false,
        reachability: Reachability::Unknown,
        reachability_reason: ReachReason::NoSinkData,
        reachability_detail: String::new(),
        tier: Tier::T4,
        vex: Conclusion {
            status: VexStatus::UnderInvestigation,
            justification: None,
            because: String::new(),
            tier: Tier::T4,
            gate: GateAction::Allow,
            contested: false,
        },
        status: FindingStatus::Open,
        reason: None,
        proof_ref: Digest([score as u8; 32]),
    }
}

/// An unsigned revision that passes. Its time is 100 seconds for each revision. Only the first answers a request.
/// Its result document is in no blob store.
pub fn image_scored(revision: i32) -> ImageScored {
    let at = Timestamp(100 * i64::from(revision));
    ImageScored {
        revision,
        image_digest: Digest([0xbb; 32]),
        score: Score::hundredths(25),
        verdict: Verdict::Pass,
        proof_root: Digest([revision as u8; 32]),
        findings: FindingCounts::default(),
        result: Document { hash: BlobHash::default(), inline: None },
        manifest: dsse::unsigned(dsse::MANIFEST_TYPE, b"{}".to_vec()),
        root: dsse::unsigned(dsse::PROOF_ROOT_TYPE, b"{}".to_vec()),
        public_key: String::new(),
        in_fleet: true,
        created_at: Timestamp(100),
        asked: if revision == 1 { Some(Asked { reference: IMAGE.into(), at }) } else { None },
        at,
    }
}

/// Publishes a revision as the score processor does: first the findings that differ, then the score.
pub fn publish(log: &dyn Log, context: &Context, scored: ImageScored, changed: &[Finding], removed: &[&str]) {
    let findings = FindingsScored {
        revision: scored.revision,
        changed: changed.iter().map(|finding| ScoredFinding { finding: finding.clone(), ledger: Vec::new() }).collect(),
        removed: removed.iter().map(|&key| key.to_owned()).collect(),
    };
    log.publish(context, findings).expect("the event is valid");
    log.publish(context, scored).expect("the event is valid");
}
