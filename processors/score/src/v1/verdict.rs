//! Block, warn or pass, with each reason and its remedy.

use proofline_schemas::assessment::{ImageFacts, StateCode, Tier};
use proofline_schemas::entropy::{EntropySummary, OpaqueFile};
use proofline_schemas::policy::Policy;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason, Verdict};

/// `open` is ranked, worst first.
pub fn decide(
    open: &[&Finding],
    entropy: &EntropySummary,
    facts: &ImageFacts,
    policy: &Policy,
) -> (Verdict, Vec<Reason>) {
    let (block, warn) = (policy.verdict.block, policy.verdict.warn);
    let exploited = |finding: &Finding| finding.kev && finding.reachability != Reachability::NotProvenReachable;
    let mut reasons: Vec<_> = [
        about_findings(open, Verdict::Block, "finding-score", &format!("with a score of {block} or more"), |found| {
            found.score >= block
        }),
        about_findings(open, Verdict::Block, "known-exploited", "known to be exploited and not ruled out", exploited),
        opaque_image(entropy, facts, policy),
        about_findings(open, Verdict::Warn, "finding-score", &format!("with a score of {warn} or more"), |found| {
            (warn..block).contains(&found.score)
        }),
        opaque_executables(facts, policy),
        uncertain(facts),
    ]
    .into_iter()
    .flatten()
    .collect();
    reasons.sort_by_key(|reason| std::cmp::Reverse(reason.level));
    (reasons.first().map_or(Verdict::Pass, |reason| reason.level), reasons)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn about_findings(
    open: &[&Finding],
    level: Verdict,
    rule: &str,
    what: &str,
    test: impl Fn(&Finding) -> bool,
) -> Option<Reason> {
    let mut matching = open.iter().filter(|finding| test(finding));
    let (worst, count) = (matching.next()?, 1 + matching.count());
    let message = format!("{} {what}; the worst is {} in {}", counted(count, "open finding"), worst.id, worst.package);
    let remedy = match &worst.fixed_version {
        Some(fixed) => format!("upgrade {} to {fixed}", worst.package),
        None => format!("no fix is published: remove {} or record a waiver", worst.package),
    };
    Some(Reason { level, rule: rule.into(), message, remedy })
}

fn place(file: &OpaqueFile) -> String {
    format!("{} ({:.0}% opaque, from offset {:#x})", file.path, file.opaque_ratio.scaled(100, 1), file.offset)
}

const OPAQUE_REMEDY: &str = "unpack the file, attest the image's provenance, or record a waiver";

fn opaque_image(entropy: &EntropySummary, facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    let (ratio, limit) = (entropy.image_opaque_ratio, policy.entropy.block_image_ratio);
    let largest = facts.opaque_files.first().filter(|_| ratio > limit)?;
    let (percent, limit) = (ratio.scaled(100, 1), limit.scaled(100, 1));
    let message = format!(
        "{percent:.1}% of the image is opaque, over {limit}%, and its provenance is unknown; most is in {}",
        place(largest)
    );
    Some(Reason { level: Verdict::Block, rule: "opaque-image".into(), message, remedy: OPAQUE_REMEDY.into() })
}

fn opaque_executables(facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    let limit = policy.entropy.warn_file_ratio;
    let over: Vec<_> = facts.opaque_files.iter().filter(|file| file.executable && file.opaque_ratio > limit).collect();
    let (count, percent) = (counted(over.len(), "executable"), limit.scaled(100, 1));
    let message = format!("{count} over {percent}% opaque, such as {}", place(over.first()?));
    Some(Reason { level: Verdict::Warn, rule: "opaque-executable".into(), message, remedy: OPAQUE_REMEDY.into() })
}

fn uncertain(facts: &ImageFacts) -> Option<Reason> {
    let state = facts.uncertainty.states.iter().rfind(|state| state.tier == Tier::T1)?;
    let detail = state.evidence.first().map_or("", |evidence| &evidence.detail);
    let remedy = match state.code {
        StateCode::U4 => "supply what is missing: a feed, a layer or a package database",
        _ => "name the program with --entrypoint, or unpack what is packed",
    };
    let message = format!("too much is unknown ({}): {detail}", state.code);
    Some(Reason { level: Verdict::Warn, rule: "uncertainty".into(), message, remedy: remedy.into() })
}
