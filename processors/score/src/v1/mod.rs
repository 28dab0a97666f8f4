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
use proofline_schemas::report::{Finding, FindingCounts};
use std::collections::BTreeMap;

const ACTOR: &str = "score";

pub fn score(assessment: &Assessment, hash: BlobHash) -> Scored {
    let (policy, stamp) = (&assessment.basis.policy, assessment.analysis.subject.stamp());
    let manifest = manifest(assessment);
    let (facts, rules) = (&assessment.facts, proofline_policy::rules::Rules::new(&policy.rules));
    let (findings, escalations): (Vec<_>, Vec<_>) =
        facts.findings.iter().map(|facts| finding::score(facts, policy, &rules, stamp)).unzip();
    let mut unknowns: Vec<_> =
        facts.missing.iter().map(|fact| unknown::rank(fact, facts.containment, &policy.unknowns, stamp)).collect();
    unknowns.sort_by_key(|scored| std::cmp::Reverse(scored.unknown.score));
    let mut open: Vec<_> = findings.iter().map(|scored| &scored.finding).filter(|finding| finding.is_open()).collect();
    open.sort_by_key(|finding| finding.rank());

    let (entropy, unwaived_ratio) = image::entropy(assessment);
    let (verdict, reasons) =
        verdict::decide(&open, unwaived_ratio, escalations.into_iter().flatten().collect(), facts, policy);
    let mut image = ImageResult { schema: "proofline/result@1".into(), ledger: Vec::new(), reasons, entropy, unknowns };
    let ledger = image::ledger(assessment, hash, &manifest, &findings, open.first().copied(), &image, verdict);
    image.ledger = ledger.nodes;
    let (schema, score_root, score) = ("proofline/proof-root@1".into(), ledger.root, ledger.total);
    Scored {
        root: ProofRoot { schema, manifest: canonical::digest(&manifest), score_root, score, verdict },
        manifest,
        counts: counts(&findings, &open),
        image,
        findings,
    }
}

fn manifest(Assessment { analysis, basis, .. }: &Assessment) -> Manifest {
    let (subject, options) = (&analysis.subject, &analysis.subject.options);
    let analyzers = subject.analyzers.iter().map(|(name, version)| (name.clone(), *version as u32));
    let own = [("assessor", basis.assessor), ("matcher", basis.matcher), (RULES, 1)]
        .map(|(name, version)| (name.to_owned(), version));
    let mut knobs = BTreeMap::new();
    knobs.extend(options.entrypoint.as_ref().map(|words| ("entrypoint".to_owned(), format!("{words:?}"))));
    knobs.extend(options.clock.map(|clock| ("clock".to_owned(), clock.to_string())));
    Manifest {
        schema: "proofline/manifest@1".into(),
        scan_id: subject.scan_id,
        tenant: subject.tenant.clone(),
        created_at_utc: subject.created_at,
        artifact_digest: subject.image_digest,
        versions: analyzers.chain(own).collect(),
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
