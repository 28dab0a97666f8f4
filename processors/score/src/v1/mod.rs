//! Version 1 of the scoring rules.

mod disposition;
mod finding;
mod image;
mod unknown;
mod verdict;

use crate::{RULES, Scored};
use proofline_proof::canonical;
use proofline_schemas::BlobHash;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{ImageResult, ScoredFinding};
use proofline_schemas::proof::{Manifest, ProofRoot};
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, FindingCounts, Verdict};
use std::collections::BTreeMap;

const ACTOR: &str = "score";

pub fn score(assessment: &Assessment, hash: BlobHash) -> Scored {
    let facts = &assessment.facts;
    let policy = &assessment.basis.policy;
    let stamp = assessment.analysis.subject.stamp();
    let manifest = manifest(assessment);
    let rules = proofline_policy::rules::Rules::new(&policy.rules);
    let mut findings = Vec::with_capacity(facts.findings.len());
    let mut escalations = Vec::new();
    for finding in &facts.findings {
        let finding::FindingScore { scored, escalation } = finding::score(finding, policy, &rules, stamp);
        findings.push(scored);
        escalations.extend(escalation);
    }
    let mut unknowns: Vec<_> =
        facts.missing.iter().map(|fact| unknown::rank(fact, facts.containment, &policy.unknowns, stamp)).collect();
    unknowns.sort_by_key(|scored| std::cmp::Reverse(scored.unknown.score));
    let mut open: Vec<_> = findings.iter().map(|scored| &scored.finding).filter(|finding| finding.is_open()).collect();
    open.sort_by_key(|finding| finding.rank());

    let image::ImageEntropy { summary: entropy, unwaived_ratio } = image::entropy(assessment);
    let reasons = verdict::reasons(&open, unwaived_ratio, escalations, facts, policy);
    let verdict = reasons.first().map_or(Verdict::Pass, |gravest| gravest.level);
    let mut image = ImageResult { schema: "proofline/result@1".into(), ledger: Vec::new(), reasons, entropy, unknowns };
    let breakdown = image::breakdown(assessment, hash, &manifest, &findings, open.first().copied(), &image, verdict);
    image.ledger = breakdown.nodes;
    let root = ProofRoot {
        schema: "proofline/proof-root@1".into(),
        manifest: canonical::digest(&manifest),
        score_root: breakdown.root,
        score: breakdown.total,
        verdict,
    };
    Scored { root, manifest, counts: counts(&findings, &open), image, findings }
}

fn manifest(Assessment { analysis, basis, .. }: &Assessment) -> Manifest {
    let subject = &analysis.subject;
    let options = &subject.options;
    let mut versions: BTreeMap<String, u32> =
        subject.analyzers.iter().map(|(name, version)| (name.clone(), *version as u32)).collect();
    versions.insert("assessor".to_owned(), basis.assessor);
    versions.insert("matcher".to_owned(), basis.matcher);
    versions.insert(RULES.to_owned(), 1);
    let mut knobs = BTreeMap::new();
    if let Some(words) = &options.entrypoint {
        knobs.insert("entrypoint".to_owned(), format!("{words:?}"));
    }
    if let Some(clock) = options.clock {
        knobs.insert("clock".to_owned(), clock.to_string());
    }
    Manifest {
        schema: "proofline/manifest@1".into(),
        scan_id: subject.scan_id,
        tenant: subject.tenant.clone(),
        created_at_utc: subject.created_at,
        artifact_digest: subject.image_digest,
        versions,
        feed_snapshot_hash: canonical::digest(&basis.feeds),
        feeds: basis.feeds.clone(),
        policy_hash: canonical::digest(&basis.policy),
        evidence: basis.evidence.iter().map(|piece| piece.digest).collect(),
        deterministic: options.deterministic,
        seed: options.seed,
        knobs,
    }
}

fn counts(all: &[ScoredFinding], open: &[&Finding]) -> FindingCounts {
    let count = |test: fn(&Finding) -> bool| open.iter().filter(|finding| test(finding)).count() as i32;
    FindingCounts {
        open: open.len() as i32,
        suppressed: (all.len() - open.len()) as i32,
        reachable: count(|finding| finding.reachability == Reachability::Reachable),
        not_proven_reachable: count(|finding| finding.reachability == Reachability::NotProvenReachable),
        fixable: count(|finding| finding.fixed_version.is_some()),
        kev: count(|finding| finding.kev),
    }
}

#[cfg(test)]
mod tests;
