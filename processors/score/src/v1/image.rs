//! The image's ledger: `worst open finding + entropy penalty + w × (tier modifier + k × highest state entropy)`.

use super::ACTOR;
use proofline_proof::ledger::{ClosedLedger, Ledger, assessment_node};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::entropy::{EntropySummary, LAYER_SUMMARY_SCHEMA};
use proofline_schemas::events::{ImageResult, ScoredFinding};
use proofline_schemas::proof::Manifest;
use proofline_schemas::report::{Finding, Verdict};
use proofline_schemas::{BlobHash, Score};

/// `penalty = min(cap, K × Σ opaque/total × layer/image)`. A layer's size is the total of its files, so each term is
/// its opaque bytes over the image's. The second result is the opaque ratio less what was waived.
pub fn entropy(assessment: &Assessment) -> (EntropySummary, Score) {
    let (facts, subject, policy) = (&assessment.facts, &assessment.analysis.subject, &assessment.basis.policy.entropy);
    let (layers, mut unwaived, mut halved) = (&facts.layers, 0, 0);
    for layer in layers {
        let waived = facts.opaque_files.iter().filter(|file| file.layer == layer.digest && file.waiver.is_some());
        let bytes = layer.opaque_bytes.saturating_sub(waived.map(|file| file.opaque_bytes).sum());
        let has_symbols = !layer.indicators.iter().any(|flag| flag == "stripped");
        unwaived += bytes;
        halved += if has_symbols && facts.attestation.is_some() { bytes } else { 0 };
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
    (summary, Score::ratio(unwaived, image_bytes))
}

pub fn ledger(
    Assessment { analysis, basis, facts, .. }: &Assessment,
    hash: BlobHash,
    manifest: &Manifest,
    findings: &[ScoredFinding],
    worst: Option<&Finding>,
    ImageResult { entropy, reasons, unknowns, .. }: &ImageResult,
    verdict: Verdict,
) -> ClosedLedger {
    let (policy, stamp) = (&basis.policy, analysis.subject.stamp());
    let mut ledger = Ledger::new(ACTOR, stamp);
    analysis.stages.iter().for_each(|node| ledger.cite(node.clone()));
    ledger.input(
        "in:feeds",
        "feeds.v1",
        basis.feeds.iter().map(|source| format!("{}:{}", source.name, source.blob)).collect(),
    );
    ledger.input("in:policy", "policy.v1", vec![format!("policy:{}", manifest.policy_hash)]);
    ledger.input(
        "in:evidence",
        "evidence.v1",
        basis.evidence.iter().map(|piece| format!("{}:{}", piece.kind, piece.blob)).collect(),
    );
    ledger.cite(assessment_node(stamp, hash));
    ledger.input(
        "in:unknowns",
        "inputs.v1",
        unknowns.iter().map(|scored| scored.unknown.proof_ref.to_string()).collect(),
    );
    ledger.input(
        "in:findings",
        "inputs.v1",
        findings.iter().map(|scored| scored.finding.proof_ref.to_string()).collect(),
    );

    let grounds = worst.map_or(vec!["finding:none".to_owned()], |worst| {
        vec![format!("finding:{} in {}", worst.id, worst.package), format!("ledger:{}", worst.proof_ref)]
    });
    ledger.delta("d:worst", "image.worst_finding.v1", worst.map_or(Score::ZERO, |worst| worst.score), grounds);

    let mut grounds = vec![
        format!("opaqueRatio:{}", entropy.image_opaque_ratio),
        format!("weight:{}", policy.entropy.weight),
        format!("cap:{}", policy.entropy.cap),
    ];
    grounds.extend(facts.attestation.iter().map(|what| format!("attested:{what}")));
    grounds.extend(
        facts
            .opaque_files
            .iter()
            .filter_map(|file| Some(format!("{}:{}", file.path, file.waiver.as_ref()?.describe()))),
    );
    ledger.delta("d:entropy", "image.entropy_penalty.v1", entropy.entropy_penalty, grounds);

    // The highest entropy, because the mean falls when a mild state is added.
    let (tier, states) = (facts.uncertainty.aggregate_tier, &facts.uncertainty.states);
    let highest = states.iter().map(|state| state.entropy).max().unwrap_or_default();
    let added = policy.weights.uncertainty
        * (policy.uncertainty.modifier(tier) + policy.uncertainty.entropy_multiplier * highest);
    let grounds = [format!("tier:{tier}")]
        .into_iter()
        .chain(states.iter().map(|state| format!("{}:{}", state.code, state.entropy)));
    ledger.delta("d:uncertainty", "image.uncertainty.v1", added, grounds.collect());

    let grounds = reasons.iter().map(|reason| format!("{}:{}", reason.level, reason.rule));
    ledger.transform(
        "t:verdict",
        "image.verdict.v1",
        [format!("verdict:{verdict}")].into_iter().chain(grounds).collect(),
    );
    ledger.close("score.image.v1", Vec::new())
}
