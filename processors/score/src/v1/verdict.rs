//! Block, warn or pass, with each reason and its remedy.

use proofline_schemas::Score;
use proofline_schemas::assessment::{ImageFacts, StateCode, Tier};
use proofline_schemas::entropy::OpaqueFile;
use proofline_schemas::policy::Policy;
use proofline_schemas::reach::Reachability;
use proofline_schemas::report::{Finding, Reason, Verdict};

const OPAQUE_REMEDY: &str = "unpack the file, attest the image's provenance, or record a waiver";

/// The reasons for the verdict, the gravest first. `open` is ranked, worst first. `opaque_ratio` leaves out what was
/// waived, and `escalations` come from the policy's rules.
pub fn reasons(
    open: &[&Finding],
    opaque_ratio: Score,
    escalations: Vec<Reason>,
    facts: &ImageFacts,
    policy: &Policy,
) -> Vec<Reason> {
    let block = policy.verdict.block;
    let warn = policy.verdict.warn;
    let blocks = |finding: &Finding| finding.score >= block;
    let warns = |finding: &Finding| (warn..block).contains(&finding.score);
    let is_exploited = |finding: &Finding| finding.kev && finding.reachability != Reachability::NotProvenReachable;
    let is_contested = |finding: &Finding| finding.vex.contested;
    let is_dense =
        |file: &OpaqueFile| file.executable && !file.is_packed() && file.opaque_ratio > policy.entropy.warn_file_ratio;
    let is_unexplained = |file: &OpaqueFile| is_dense(file) && !file.matches_package;
    let is_as_shipped = |file: &OpaqueFile| is_dense(file) && file.matches_package;
    let dense = format!("over {}% opaque", policy.entropy.warn_file_ratio.scaled(100, 1));
    let as_shipped = format!("{dense} but as their packages ship them");
    let packed_level = if facts.attestation.is_some() { Verdict::Warn } else { Verdict::Block };
    let built_in = [
        about_findings(open, Verdict::Block, "finding-score", &format!("with a score of {block} or more"), blocks),
        about_findings(
            open,
            Verdict::Block,
            "known-exploited",
            "known to be exploited and not ruled out",
            is_exploited,
        ),
        opaque_image(opaque_ratio, facts, policy),
        about_files(facts, packed_level, "packed-executable", "packed", OpaqueFile::is_packed),
        unsigned(facts, policy),
        about_findings(open, Verdict::Warn, "finding-score", &format!("with a score of {warn} or more"), warns),
        about_findings(open, Verdict::Warn, "contested", "whose VEX a proven path contradicts", is_contested),
        about_files(facts, Verdict::Warn, "opaque-executable", &dense, is_unexplained),
        uncertain(facts),
        about_files(facts, Verdict::Pass, "opaque-executable", &as_shipped, is_as_shipped),
    ];
    let mut reasons: Vec<_> = built_in.into_iter().flatten().collect();
    for escalation in escalations {
        if !reasons.iter().any(|reason| reason.rule == escalation.rule && reason.level == escalation.level) {
            reasons.push(escalation);
        }
    }
    reasons.sort_by_key(|reason| std::cmp::Reverse(reason.level));
    reasons
}

/// Released rules never change, so they take no wording from code that may.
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
    let worst = matching.next()?;
    let count = 1 + matching.count();
    let message = format!("{} {what}; the worst is {} in {}", counted(count, "open finding"), worst.id, worst.package);
    Some(Reason { level, rule: rule.into(), message, remedy: upgrade(&worst.package, &worst.fixed_version) })
}

fn describe_file(file: &OpaqueFile) -> String {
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
    let first = matching.next()?;
    let count = 1 + matching.count();
    let message = format!("{} {what}, such as {}", counted(count, "executable"), describe_file(first));
    let remedy = if level == Verdict::Pass { "nothing to do" } else { OPAQUE_REMEDY };
    Some(Reason { level, rule: rule.into(), message, remedy: remedy.into() })
}

fn opaque_image(ratio: Score, facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    if ratio <= policy.entropy.block_image_ratio || facts.attestation.is_some() {
        return None;
    }
    let percent = ratio.scaled(100, 1);
    let limit = policy.entropy.block_image_ratio.scaled(100, 1);
    let mut message = format!("{percent:.1}% of the image is opaque, over {limit}%, and its provenance is unknown");
    if let Some(largest) = facts.opaque_files.iter().find(|file| file.waiver.is_none()) {
        message += &format!("; most is in {}", describe_file(largest));
    }
    Some(Reason { level: Verdict::Block, rule: "opaque-image".into(), message, remedy: OPAQUE_REMEDY.into() })
}

fn unsigned(facts: &ImageFacts, policy: &Policy) -> Option<Reason> {
    if !policy.provenance.required || facts.attestation.is_some() {
        return None;
    }
    Some(Reason {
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
