//! Block, warn or pass, with each reason and its remedy.

use proofline_schemas::Score;
use proofline_schemas::assessment::{ImageFacts, StateCode, Tier};
use proofline_schemas::entropy::OpaqueFile;
use proofline_schemas::policy::Policy;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason, Verdict};

const OPAQUE_REMEDY: &str = "unpack the file, attest the image's provenance, or record a waiver";

/// `open` is ranked, worst first. `opaque_ratio` leaves out what was waived, and `escalations` come from the policy's rules.
pub fn decide(
    open: &[&Finding],
    opaque_ratio: Score,
    escalations: Vec<Reason>,
    facts: &ImageFacts,
    policy: &Policy,
) -> (Verdict, Vec<Reason>) {
    let (block, warn) = (policy.verdict.block, policy.verdict.warn);
    let exploited = |finding: &Finding| finding.kev && finding.reachability != Reachability::NotProvenReachable;
    let is_dense =
        |file: &OpaqueFile| file.executable && !file.is_packed() && file.opaque_ratio > policy.entropy.warn_file_ratio;
    let dense = format!("over {}% opaque", policy.entropy.warn_file_ratio.scaled(100, 1));
    let packed_level = if facts.attestation.is_some() { Verdict::Warn } else { Verdict::Block };
    let mut reasons: Vec<_> = [
        about_findings(open, Verdict::Block, "finding-score", &format!("with a score of {block} or more"), |found| {
            found.score >= block
        }),
        about_findings(open, Verdict::Block, "known-exploited", "known to be exploited and not ruled out", exploited),
        opaque_image(opaque_ratio, facts, policy),
        about_files(facts, packed_level, "packed-executable", "packed", OpaqueFile::is_packed),
        unsigned(facts, policy),
        about_findings(open, Verdict::Warn, "finding-score", &format!("with a score of {warn} or more"), |found| {
            (warn..block).contains(&found.score)
        }),
        about_findings(open, Verdict::Warn, "contested", "whose VEX a proven path contradicts", |found| {
            found.vex.contested
        }),
        about_files(facts, Verdict::Warn, "opaque-executable", &dense, |file| is_dense(file) && !file.matches_package),
        uncertain(facts),
        about_files(
            facts,
            Verdict::Pass,
            "opaque-executable",
            &format!("{dense} but as their packages ship them"),
            |file| is_dense(file) && file.matches_package,
        ),
    ]
    .into_iter()
    .flatten()
    .collect();
    for escalation in escalations {
        if !reasons.iter().any(|reason| (&reason.rule, reason.level) == (&escalation.rule, escalation.level)) {
            reasons.push(escalation);
        }
    }
    reasons.sort_by_key(|reason| std::cmp::Reverse(reason.level));
    (reasons.first().map_or(Verdict::Pass, |reason| reason.level), reasons)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn upgrade(package: &str, fixed_version: &Option<String>) -> String {
    match fixed_version {
        Some(fixed) => format!("upgrade {package} to {fixed}"),
        None => format!("no fix is published: remove {package} or record a waiver"),
    }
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
    Some(Reason { level, rule: rule.into(), message, remedy: upgrade(&worst.package, &worst.fixed_version) })
}

fn place(file: &OpaqueFile) -> String {
    format!("{} ({:.0}% opaque, at offset {:#x})", file.path, file.opaque_ratio.scaled(100, 1), file.offset)
}

fn about_files(
    facts: &ImageFacts,
    level: Verdict,
    rule: &str,
    what: &str,
    test: impl Fn(&OpaqueFile) -> bool,
) -> Option<Reason> {
    let mut matching = facts.opaque_files.iter().filter(|file| file.waiver.is_none() && test(file));
    let (first, count) = (matching.next()?, 1 + matching.count());
    let message = format!("{} {what}, such as {}", counted(count, "executable"), place(first));
    Some(Reason {
        level,
        rule: rule.into(),
        message,
        remedy: if level == Verdict::Pass { "nothing to do" } else { OPAQUE_REMEDY }.into(),
    })
}

fn opaque_image(ratio: Score, facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    let limit = policy.entropy.block_image_ratio;
    (ratio > limit && facts.attestation.is_none()).then(|| {
        let (percent, limit) = (ratio.scaled(100, 1), limit.scaled(100, 1));
        let largest = facts
            .opaque_files
            .iter()
            .find(|file| file.waiver.is_none())
            .map(|file| format!("; most is in {}", place(file)));
        let message = format!(
            "{percent:.1}% of the image is opaque, over {limit}%, and its provenance is unknown{}",
            largest.unwrap_or_default()
        );
        Reason { level: Verdict::Block, rule: "opaque-image".into(), message, remedy: OPAQUE_REMEDY.into() }
    })
}

fn unsigned(facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    (policy.provenance.required && facts.attestation.is_none()).then(|| Reason {
        level: Verdict::Block,
        rule: "unsigned".into(),
        message: "the policy requires a signature, and no trusted key has signed this image".into(),
        remedy: "proofline evidence add provenance FILE".into(),
    })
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
