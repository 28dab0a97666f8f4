//! Replays one revision, from the log or from a bundle.

use crate::compare::{Comparison, compare_breakdowns, compare_event, compare_payloads};
use crate::deep;
use crate::recompute::{Recomputation, Recomputer, hash_of, rescore};
use anyhow::{Context, Result};
use proofline_audit::Contents;
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_image::registry::Registries;
use proofline_proof::merkle::Leaf;
use proofline_proof::replay::ReplayOutcome;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::ImageScored;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Document, Score};

/// What the log holds of one revision.
pub struct RecordedRevision<'a> {
    pub catalog: Reader<'a>,
    pub scan: &'a ScanSummary,
    pub scored: &'a ImageScored,
    pub assessment: Document,
}

pub fn replay_revision(blobs: &Blobs, revision: &RecordedRevision) -> Result<ReplayOutcome> {
    let RecordedRevision { catalog, scan, scored, assessment } = revision;
    let leaf = Leaf { proof_root: scored.proof_root, revision: scored.revision, scan_id: scan.scan_id };
    let again = match Recomputer::new(blobs).recompute(scored, assessment)? {
        Recomputation::Done(again) => again,
        Recomputation::InputsChanged(mismatches) => {
            return Ok(outcome(leaf, scored.score, &scored.root, Comparison { mismatches, nodes_compared: 0 }));
        }
    };
    let findings = catalog.recorded_findings(scan, scored.revision)?;
    let mut comparison = compare_breakdowns(&findings, &again.recorded, &again.scored);
    if comparison.mismatches.is_empty() {
        comparison.mismatches = compare_event(scored, &again.scored);
    }
    Ok(ReplayOutcome { rematched: again.rematched, ..outcome(leaf, scored.score, &scored.root, comparison) })
}

/// Scores a verified bundle's facts again. With an image, it analyses that again too.
pub fn replay_bundle(contents: &Contents, image: Option<&str>) -> Result<ReplayOutcome> {
    let assessment = contents.assessment()?;
    let again = rescore(&contents.manifest()?, &assessment, hash_of(&assessment))?;
    let mut comparison = compare_breakdowns(&contents.findings, &contents.image, &again);
    if comparison.mismatches.is_empty() {
        comparison.mismatches = compare_payloads(&contents.manifest, &contents.root, &again);
    }
    let mut outcome = outcome(contents.leaf()?, contents.root()?.score, &contents.root, comparison);
    if outcome.matches
        && let Some(image) = image
    {
        let Assessment { analysis, basis, .. } = assessment;
        let had_own_policy = analysis.subject.options.policy.is_some();
        let options = deep::Options {
            platform: contents.graph()?.platform,
            policy: if had_own_policy { Some(basis.policy) } else { None },
            registries: Registries::default(),
        };
        let difference = deep::compare(&analysis, image, options).with_context(|| format!("cannot analyse {image}"))?;
        outcome.add_analysis(difference);
    }
    Ok(outcome)
}

fn outcome(leaf: Leaf, score: Score, root: &DsseEnvelope, comparison: Comparison) -> ReplayOutcome {
    ReplayOutcome {
        scan_id: leaf.scan_id,
        revision: leaf.revision,
        matches: comparison.mismatches.is_empty(),
        proof_root: leaf.proof_root,
        score,
        signed: !root.signatures.is_empty(),
        nodes_compared: comparison.nodes_compared,
        rematched: false,
        reanalysed: false,
        mismatches: comparison.mismatches,
    }
}
