//! Finds where a recomputed score departs from the recorded one.

use proofline_proof::breakdown::{Mismatch, first_difference};
use proofline_proof::keys::PublicKey;
use proofline_proof::{canonical, dsse};
use proofline_schemas::Digest;
use proofline_schemas::events::{ImageResult, ImageScored, ScoredFinding, ScoredUnknown};
use proofline_schemas::proof::{DsseEnvelope, ProofNode};
use proofline_score::Scored;
use std::collections::{BTreeMap, BTreeSet};

/// What a mismatch calls the breakdown of the image's own score.
pub const IMAGE: &str = "image";
const MANIFEST: &str = "manifest";
const PROOF_ROOT: &str = "proof root";

pub struct Comparison {
    pub mismatches: Vec<Mismatch>,
    pub nodes_compared: usize,
}

/// A breakdown, and the hash of the result that is stated beside it.
#[derive(Clone, Copy, Default)]
struct Stated<'a> {
    nodes: &'a [ProofNode],
    result: Digest,
}

/// Finds the first difference in each breakdown.
pub fn compare_breakdowns(findings: &[ScoredFinding], image: &ImageResult, recomputed: &Scored) -> Comparison {
    let recorded = breakdowns_by_name(findings, image);
    let recomputed = breakdowns_by_name(&recomputed.findings, &recomputed.image);
    let names: BTreeSet<_> = recorded.keys().chain(recomputed.keys()).collect();
    let mut mismatches = Vec::new();
    for name in names {
        let before = recorded.get(name).copied().unwrap_or_default();
        let after = recomputed.get(name).copied().unwrap_or_default();
        if let Some(mismatch) = first_difference(name, before.nodes, after.nodes) {
            mismatches.push(mismatch);
        } else if before.result != after.result {
            mismatches.push(Mismatch::new(name, "score", "result", before.result, after.result));
        }
    }
    Comparison { mismatches, nodes_compared: recomputed.values().map(|stated| stated.nodes.len()).sum() }
}

fn breakdowns_by_name<'a>(findings: &'a [ScoredFinding], image: &'a ImageResult) -> BTreeMap<String, Stated<'a>> {
    let mut breakdowns = BTreeMap::new();
    for ScoredFinding { finding, ledger: nodes } in findings {
        let name = format!("finding {} in {} ({})", finding.id, finding.package, finding.key);
        breakdowns.insert(name, Stated { nodes, result: canonical::digest(finding) });
    }
    for ScoredUnknown { unknown, ledger: nodes } in &image.unknowns {
        breakdowns.insert(format!("unknown {}", unknown.id), Stated { nodes, result: canonical::digest(unknown) });
    }
    let result = canonical::digest(&(&image.reasons, &image.entropy));
    breakdowns.insert(IMAGE.to_owned(), Stated { nodes: &image.ledger, result });
    breakdowns
}

/// Compares the bytes that were signed.
pub fn compare_payloads(manifest: &DsseEnvelope, root: &DsseEnvelope, recomputed: &Scored) -> Vec<Mismatch> {
    let mut mismatches = Vec::new();
    let mut compare = |name: &str, envelope: &DsseEnvelope, actual: Digest| {
        let expected = Digest::of(&envelope.payload.0);
        if expected != actual {
            mismatches.push(Mismatch::new(IMAGE, name, "payload", expected, actual));
        }
    };
    compare(MANIFEST, manifest, canonical::digest(&recomputed.manifest));
    compare(PROOF_ROOT, root, recomputed.proof_root());
    mismatches
}

/// Compares what the event states and signs. Its signatures are checked with the key that is recorded beside them.
pub fn compare_event(scored: &ImageScored, recomputed: &Scored) -> Vec<Mismatch> {
    let mut mismatches = compare_payloads(&scored.manifest, &scored.root, recomputed);

    let keys = PublicKey::all_in_pem(&scored.public_key);
    let mut check_signature = |name: &str, envelope: &DsseEnvelope, payload_type: &str| {
        let is_unsigned = scored.public_key.is_empty() && envelope.signatures.is_empty();
        if !is_unsigned && keys.iter().all(|key| dsse::verify(envelope, payload_type, key).is_none()) {
            mismatches.push(Mismatch::new(IMAGE, name, "signature", "one that verifies", "none"));
        }
    };
    check_signature(MANIFEST, &scored.manifest, dsse::MANIFEST_TYPE);
    check_signature(PROOF_ROOT, &scored.root, dsse::PROOF_ROOT_TYPE);

    let stated = format!("{} {} {}", scored.proof_root, scored.score, scored.verdict);
    let found = format!("{} {} {}", recomputed.proof_root(), recomputed.root.score, recomputed.root.verdict);
    if stated != found {
        mismatches.push(Mismatch::new(IMAGE, "score", "proofRoot", stated, found));
    }
    mismatches
}
