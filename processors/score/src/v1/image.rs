//! The image's breakdown: `worst open finding + entropy penalty + w × (tier modifier + k × highest state entropy)`.

use super::ACTOR;
use proofline_proof::breakdown::{Breakdown, ClosedBreakdown, assessment_node};
use proofline_schemas::assessment::{Assessment, ImageFacts};
use proofline_schemas::entropy::{EntropySummary, LAYER_SUMMARY_SCHEMA};
use proofline_schemas::events::{ImageResult, ScoredFinding};
use proofline_schemas::policy::Policy;
use proofline_schemas::proof::Manifest;
use proofline_schemas::report::{Finding, Verdict};
use proofline_schemas::{BlobHash, Score};

pub struct ImageEntropy {
    pub summary: EntropySummary,
    /// The share of the image that is opaque, less what was waived.
    pub unwaived_ratio: Score,
}

/// `penalty = min(cap, K × Σ opaque/total × layer/image)`. A layer's size is the total of its files, so each term is
/// its opaque bytes over the image's.
pub fn entropy(assessment: &Assessment) -> ImageEntropy {
    let facts = &assessment.facts;
    let subject = &assessment.analysis.subject;
    let policy = &assessment.basis.policy.entropy;
    let layers = &facts.layers;
    let mut unwaived = 0;
    let mut halved = 0;
    for layer in layers {
        let waived = facts.opaque_files.iter().filter(|file| file.layer == layer.digest && file.waiver.is_some());
        let bytes = layer.opaque_bytes.saturating_sub(waived.map(|file| file.opaque_bytes).sum());
        let has_symbols = !layer.indicators.iter().any(|flag| flag == "stripped");
        unwaived += bytes;
        if has_symbols && facts.attestation.is_some() {
            halved += bytes;
        }
    }
    let image_bytes = layers.iter().map(|layer| layer.total_bytes).sum();
    let ratio = Score::ratio(layers.iter().map(|layer| layer.opaque_bytes).sum(), image_bytes);
    let counted = Score::ratio(unwaived - halved, image_bytes) + policy.attested_factor.scaled(halved, image_bytes);
    let summary = EntropySummary {
        schema: LAYER_SUMMARY_SCHEMA.into(),
        generated_at: subject.created_at,
        image_digest: subject.image_digest,
        layers: layers.clone(),
        image_opaque_ratio: ratio,
        entropy_penalty: (policy.weight * counted).min(policy.cap),
    };
    ImageEntropy { summary, unwaived_ratio: Score::ratio(unwaived, image_bytes) }
}

/// `hash` is that of the assessment's JSON, and `worst` is the worst open finding.
pub fn breakdown(
    Assessment { analysis, basis, facts, .. }: &Assessment,
    hash: BlobHash,
    manifest: &Manifest,
    findings: &[ScoredFinding],
    worst: Option<&Finding>,
    ImageResult { entropy, reasons, unknowns, .. }: &ImageResult,
    verdict: Verdict,
) -> ClosedBreakdown {
    let stamp = analysis.subject.stamp();
    let mut breakdown = Breakdown::new(ACTOR, stamp);
    for node in &analysis.stages {
        breakdown.cite(node.clone());
    }
    let feeds = basis.feeds.iter().map(|source| format!("{}:{}", source.name, source.blob));
    breakdown.input("in:feeds", "feeds.v1", feeds.collect());
    breakdown.input("in:policy", "policy.v1", vec![format!("policy:{}", manifest.policy_hash)]);
    let evidence = basis.evidence.iter().map(|piece| format!("{}:{}", piece.kind, piece.blob));
    breakdown.input("in:evidence", "evidence.v1", evidence.collect());
    breakdown.cite(assessment_node(stamp, hash));
    let unknown_roots = unknowns.iter().map(|scored| scored.unknown.proof_ref.to_string());
    breakdown.input("in:unknowns", "inputs.v1", unknown_roots.collect());
    let finding_roots = findings.iter().map(|scored| scored.finding.proof_ref.to_string());
    breakdown.input("in:findings", "inputs.v1", finding_roots.collect());

    add_worst_finding(worst, &mut breakdown);
    add_entropy_penalty(entropy, facts, &basis.policy, &mut breakdown);
    add_uncertainty(facts, &basis.policy, &mut breakdown);

    let mut grounds = vec![format!("verdict:{verdict}")];
    grounds.extend(reasons.iter().map(|reason| format!("{}:{}", reason.level, reason.rule)));
    breakdown.transform("t:verdict", "image.verdict.v1", grounds);
    breakdown.close("score.image.v1", Vec::new())
}

fn add_worst_finding(worst: Option<&Finding>, breakdown: &mut Breakdown) {
    if let Some(worst) = worst {
        let grounds = vec![format!("finding:{} in {}", worst.id, worst.package), format!("ledger:{}", worst.proof_ref)];
        breakdown.delta("d:worst", "image.worst_finding.v1", worst.score, grounds);
    } else {
        breakdown.delta("d:worst", "image.worst_finding.v1", Score::ZERO, vec!["finding:none".to_owned()]);
    }
}

fn add_entropy_penalty(entropy: &EntropySummary, facts: &ImageFacts, policy: &Policy, breakdown: &mut Breakdown) {
    let mut grounds = vec![
        format!("opaqueRatio:{}", entropy.image_opaque_ratio),
        format!("weight:{}", policy.entropy.weight),
        format!("cap:{}", policy.entropy.cap),
    ];
    if let Some(attestation) = &facts.attestation {
        grounds.push(format!("attested:{attestation}"));
    }
    for file in &facts.opaque_files {
        if let Some(waiver) = &file.waiver {
            grounds.push(format!("{}:{}", file.path, waiver.describe()));
        }
    }
    breakdown.delta("d:entropy", "image.entropy_penalty.v1", entropy.entropy_penalty, grounds);
}

fn add_uncertainty(facts: &ImageFacts, policy: &Policy, breakdown: &mut Breakdown) {
    let tier = facts.uncertainty.aggregate_tier;
    let states = &facts.uncertainty.states;
    // The highest entropy counts, because the mean would fall when a mild state is added.
    let highest = states.iter().map(|state| state.entropy).max().unwrap_or_default();
    let added = policy.weights.uncertainty
        * (policy.uncertainty.modifier(tier) + policy.uncertainty.entropy_multiplier * highest);
    let mut grounds = vec![format!("tier:{tier}")];
    grounds.extend(states.iter().map(|state| format!("{}:{}", state.code, state.entropy)));
    breakdown.delta("d:uncertainty", "image.uncertainty.v1", added, grounds);
}
