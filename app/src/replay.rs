//! Computes a revision again from its recorded inputs, and compares every node with the record.

use crate::revision::Revision;
use anyhow::{Context, Result};
use proofline_blobs::BlobError;
use proofline_proof::keys::PublicKey;
use proofline_proof::ledger::{Mismatch, first_difference};
use proofline_proof::{canonical, dsse};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{ImageResult, ScoredFinding};
use proofline_schemas::proof::{Manifest, ProofNode};
use proofline_schemas::{BlobHash, Digest, ScanId, Score};
use proofline_score::Scored;
use proofline_uncertainty::Assessor;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

const IMAGE: &str = "image";

#[derive(Debug, Serialize, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub scan_id: ScanId,
    pub revision: i32,
    pub matches: bool,
    /// As recorded.
    pub proof_root: Digest,
    pub score: Score,
    pub nodes_compared: usize,
    /// Advisories were matched again too. That needs the matcher that the manifest names; scoring rules are always kept.
    pub rematched: bool,
    pub mismatches: Vec<Mismatch>,
}

pub fn mismatch(ledger: &str, node: &str, field: &str, expected: impl ToString, actual: impl ToString) -> Mismatch {
    Mismatch {
        ledger: ledger.into(),
        node: node.into(),
        field: field.into(),
        expected: expected.to_string(),
        actual: actual.to_string(),
    }
}

/// A stored input that is gone or changed is a mismatch in the node that cites it. An outage is an error.
fn changed_input(node: &str, error: BlobError) -> Result<Mismatch> {
    match error {
        BlobError::Damaged { expected, actual } => Ok(mismatch(IMAGE, node, "stored input", expected, actual)),
        BlobError::Missing(expected) => Ok(mismatch(IMAGE, node, "stored input", expected, "nothing")),
        other => Err(other.into()),
    }
}

fn cited_blobs(node: &ProofNode) -> impl Iterator<Item = BlobHash> {
    node.evidence_refs.iter().filter_map(|reference| reference[reference.find("blake3:")?..].parse().ok())
}

pub fn replay(revision: &Revision) -> Result<Outcome> {
    let Revision { scan, scored, .. } = revision;
    let mut outcome = Outcome {
        scan_id: scan.scan_id,
        revision: scored.revision,
        matches: false,
        proof_root: scored.proof_root,
        score: scored.score,
        nodes_compared: 0,
        rematched: false,
        mismatches: Vec::new(),
    };
    outcome.mismatches = compare_with_record(revision, &mut outcome)?;
    outcome.matches = outcome.mismatches.is_empty();
    Ok(outcome)
}

fn compare_with_record(revision: &Revision, outcome: &mut Outcome) -> Result<Vec<Mismatch>> {
    let Revision { blobs, scored, assessed, .. } = revision;
    let (mut assessment, recorded): (Assessment, ImageResult) =
        match (blobs.get_document(&assessed.assessment), blobs.get_document(&scored.result)) {
            (Ok(assessment), Ok(result)) => (assessment, result),
            (Err(error), _) => return Ok(vec![changed_input("in:assessment", error)?]),
            (_, Err(error)) => return Ok(vec![changed_input("score", error)?]),
        };
    let mut changed = Vec::new();
    for node in &recorded.ledger {
        for error in cited_blobs(node)
            .filter(|&blob| blob != assessed.assessment.hash)
            .filter_map(|blob| blobs.check(blob).err())
        {
            changed.push(changed_input(&node.id, error)?);
        }
    }
    if !changed.is_empty() {
        return Ok(changed);
    }

    let (basis, mut hash) = (&assessment.basis, assessed.assessment.hash);
    outcome.rematched =
        (basis.assessor, basis.matcher) == (proofline_uncertainty::VERSION, proofline_advisories::MATCHER_VERSION);
    if outcome.rematched {
        assessment.facts = Assessor::new((*blobs).clone()).assess(&assessment.analysis, basis)?;
        hash = BlobHash::of(&canonical::to_vec(&assessment));
    }
    let manifest: Manifest =
        serde_json::from_slice(&scored.manifest.payload.0).context("the manifest cannot be read")?;
    let recomputed = rescore(&manifest, &assessment, hash)?;
    let findings = revision.catalog.recorded_findings(&revision.scan, scored.revision)?;
    let (mut mismatches, compared) = differences(&findings, &recorded, &recomputed);
    outcome.nodes_compared = compared;

    if mismatches.is_empty() {
        let keys = PublicKey::all_in_pem(&scored.public_key);
        let envelopes = [
            ("manifest", &scored.manifest, dsse::MANIFEST_TYPE, canonical::to_vec(&recomputed.manifest)),
            ("proof root", &scored.root, dsse::PROOF_ROOT_TYPE, canonical::to_vec(&recomputed.root)),
        ];
        for (name, envelope, kind, payload) in envelopes {
            match keys.iter().find_map(|key| dsse::verify(envelope, kind, key)) {
                Some(signed) if signed == payload => {}
                Some(signed) => {
                    mismatches.push(mismatch(IMAGE, name, "payload", Digest::of(signed), Digest::of(&payload)))
                }
                None => mismatches.push(mismatch(IMAGE, name, "signature", "one that verifies", "none")),
            }
        }
        let stated = format!("{} {} {}", scored.proof_root, scored.score, scored.verdict);
        let found = format!("{} {} {}", recomputed.proof_root(), recomputed.root.score, recomputed.root.verdict);
        mismatches.extend((stated != found).then(|| mismatch(IMAGE, "score", "proofRoot", stated, found)));
    }
    Ok(mismatches)
}

/// Scores an assessment under the rules that its manifest names.
pub fn rescore(manifest: &Manifest, assessment: &Assessment, hash: BlobHash) -> Result<Scored> {
    let rules = manifest.versions.get(proofline_score::RULES).copied().unwrap_or_default();
    proofline_score::score(rules, assessment, hash)
        .with_context(|| format!("it was scored under version {rules} of the rules, which this release lacks; upgrade"))
}

/// The first difference in each ledger, and how many nodes were compared.
pub fn differences(findings: &[ScoredFinding], image: &ImageResult, recomputed: &Scored) -> (Vec<Mismatch>, usize) {
    let (recorded, recomputed) = (ledgers(findings, image), ledgers(&recomputed.findings, &recomputed.image));
    let names: BTreeSet<_> = recorded.keys().chain(recomputed.keys()).collect();
    let differ = |name: &String| {
        let [before, after] = [&recorded, &recomputed].map(|ledgers| ledgers.get(name).cloned().unwrap_or_default());
        let stated = || (before.1 != after.1).then(|| mismatch(name, "score", "result", before.1, after.1));
        first_difference(name, before.0, after.0).or_else(stated)
    };
    (names.into_iter().filter_map(differ).collect(), recomputed.values().map(|(nodes, _)| nodes.len()).sum())
}

/// Each ledger by name, with the hash of the result that is stated beside it.
fn ledgers<'a>(findings: &'a [ScoredFinding], image: &'a ImageResult) -> BTreeMap<String, (&'a [ProofNode], Digest)> {
    let findings = findings.iter().map(|ScoredFinding { finding, ledger }| {
        (
            format!("finding {} in {} ({})", finding.id, finding.package, finding.key),
            (&ledger[..], canonical::digest(finding)),
        )
    });
    let unknowns = image.unknowns.iter().map(|scored| {
        (format!("unknown {}", scored.unknown.id), (&scored.ledger[..], canonical::digest(&scored.unknown)))
    });
    let own = (IMAGE.to_owned(), (&image.ledger[..], canonical::digest(&(&image.reasons, &image.entropy))));
    findings.chain(unknowns).chain([own]).collect()
}
