//! The report for a terminal. By default it fits a screen.

use super::table::Table;
use super::{counted, plain, short};
use console::{Style, style};
use proofline_schemas::Score;
use proofline_schemas::assessment::StateCode;
use proofline_schemas::inventory::CoverageKind;
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::{Finding, Report, Verdict};

const TOP_FINDINGS: usize = 10;
const SHOWN_REASONS: usize = 3;

pub fn verdict_style(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Pass => Style::new().green(),
        Verdict::Warn => Style::new().yellow(),
        Verdict::Block => Style::new().red(),
    }
}

/// With `all`, every finding is listed, the suppressed ones too.
pub fn render(report: &Report, all: bool, stale_days: i64) -> String {
    let open: Vec<_> = report.findings.iter().filter(|finding| finding.is_open()).collect();
    let sections = [
        heading(report, all),
        findings(report, &open, all),
        unknown(report, all),
        feed_ages(report, stale_days) + &footer(report, &open, all),
    ];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
}

fn heading(report: &Report, all: bool) -> String {
    let verdict = verdict_style(report.verdict).bold().apply_to(report.verdict.as_str().to_uppercase());
    let system =
        report.distribution.as_ref().map(|system| format!("{} {}", system.id, system.version.as_deref().unwrap_or("")));
    let runs = report.closure.entry.terminals.first().map(|program| format!("runs {program}"));
    let about = [system, Some(counted(report.components.len(), "component")), runs].into_iter().flatten();
    let about = plain(&about.map(|part| part.trim().to_owned()).collect::<Vec<_>>().join(", "));
    let mut text = format!(
        "{verdict}  score {:.2}  {}  {}\n",
        report.score,
        style(plain(&report.image)).bold(),
        style(format!("({about})")).dim()
    );
    let shown = report.reasons.iter().filter(|reason| all || reason.level > Verdict::Pass);
    for reason in shown.take(if all { usize::MAX } else { SHOWN_REASONS }) {
        let level = if reason.level == Verdict::Pass { "note" } else { reason.level.as_str() };
        let remedy = style(format!("→ {}", plain(&reason.remedy))).dim();
        text += &format!("  {}: {} {remedy}\n", verdict_style(reason.level).apply_to(level), plain(&reason.message));
    }
    text
}

fn is_incomplete(report: &Report) -> bool {
    report.uncertainty.states.iter().any(|state| state.code == StateCode::U4)
}

fn findings(report: &Report, open: &[&Finding], all: bool) -> String {
    let suppressed = report.findings.len() - open.len();
    let mut text = match open.len() {
        0 if is_incomplete(report) => {
            "Findings cannot be counted: part of the image was not checked against any feed (U4)".to_owned()
        }
        count => counted(count, "open finding"),
    };
    let count = |test: &dyn Fn(&Finding) -> bool| open.iter().filter(|finding| test(finding)).count();
    if !open.is_empty() {
        text += &format!(", {} with a fix", count(&|finding| finding.fixed_version.is_some()));
    }
    text += &if suppressed > 0 { format!("; {suppressed} suppressed.\n") } else { ".\n".into() };

    let unloaded = count(&|finding| finding.reachability_reason == ReachReason::NotLoaded);
    let dead = count(&|finding| finding.reachability == Reachability::NotProvenReachable) - unloaded;
    let caveat =
        if unloaded > 0 && !report.closure.open_doors.is_empty() { ", unless started at run time" } else { "" };
    let mut classes =
        Vec::from_iter((unloaded > 0).then(|| format!("{unloaded} in code that the entrypoint does not load{caveat}")));
    classes.extend((dead > 0).then(|| format!("{dead} in functions that it cannot call")));
    let reachable = count(&|finding| finding.reachability == Reachability::Reachable);
    classes.extend((reachable > 0).then(|| format!("{reachable} proven reachable")));
    if !classes.is_empty() {
        text += &format!("{}.\n", classes.join("; "));
    }

    let listed: Vec<_> =
        if all { report.findings.iter().collect() } else { open.iter().copied().take(TOP_FINDINGS).collect() };
    if listed.is_empty() {
        return text;
    }
    let mut table =
        Table::new(["SCORE", "VULNERABILITY", "SEVERITY", "PACKAGE", "INSTALLED", "FIXED IN", "REACHABILITY"]);
    for finding in listed {
        let id = format!("{}{}", finding.id, if finding.kev { " KEV" } else { "" });
        let fixed = finding.fixed_version.as_deref().unwrap_or("no fix");
        let reach =
            finding.reason.as_ref().map_or_else(|| reach_in_words(finding), |reason| format!("suppressed: {reason}"));
        let level = [(80, Verdict::Block), (50, Verdict::Warn)]
            .into_iter()
            .find(|(from, _)| finding.score >= Score::hundredths(*from));
        let cells: [&dyn std::fmt::Display; 7] = [
            &format!("{:.2}", finding.score),
            &id,
            &finding.severity,
            &finding.package,
            &finding.version,
            &fixed,
            &reach,
        ];
        table.styled_row(cells, level.map_or(Style::new(), |(_, level)| verdict_style(level)));
    }
    format!("{text}\n{table}")
}

fn reach_in_words(finding: &Finding) -> String {
    match finding.reachability {
        Reachability::Reachable if finding.vex.contested => "REACHABLE; its VEX is contested".to_owned(),
        Reachability::Reachable => "REACHABLE".to_owned(),
        Reachability::Unknown => format!("unknown: {}", finding.reachability_reason),
        Reachability::NotProvenReachable => finding.reachability_reason.to_string(),
    }
}

fn unknown(report: &Report, all: bool) -> String {
    let mut lines = Vec::new();
    for state in &report.uncertainty.states {
        let shown = if all || state.code == StateCode::U4 { state.evidence.len() } else { 1 };
        lines.extend(
            state
                .evidence
                .iter()
                .take(shown)
                .map(|evidence| format!("{} ({}) {}", state.code, state.tier, evidence.detail)),
        );
    }
    let unread: Vec<_> = report
        .coverage
        .iter()
        .filter(|line| matches!(line.kind, CoverageKind::File | CoverageKind::Component))
        .collect();
    lines.extend(
        unread
            .iter()
            .take(if all { usize::MAX } else { 1 })
            .map(|line| format!("not read: {}: {}", line.name, line.detail)),
    );
    lines.extend((!all && unread.len() > 1).then(|| format!("and {} more like it", unread.len() - 1)));
    if let Some(first) = report.unmatched_vex.first() {
        lines.push(format!(
            "{} matched no finding, such as {first}",
            counted(report.unmatched_vex.len(), "VEX statement")
        ));
    }
    if !report.unknowns.is_empty() {
        lines.push(format!(
            "{}, ranked: proofline unknowns list {}",
            counted(report.unknowns.len(), "missing fact"),
            short(report.scan_id)
        ));
    }
    let lacking: Vec<_> =
        ["epss", "kev"].into_iter().filter(|name| !report.feeds.iter().any(|feed| feed.name == *name)).collect();
    if !lacking.is_empty() && !report.findings.is_empty() {
        lines.push(format!(
            "no {} feed is loaded, so scores leave out how likely an exploit is",
            lacking.join(" or ").to_uppercase().replace("OR", "or")
        ));
    }
    if lines.is_empty() {
        return String::new();
    }
    lines.iter().fold(format!("{}\n", style("Not known").bold()), |text, line| format!("{text}  {}\n", plain(line)))
}

/// The feeds that the report rests on, and how old their data is today.
fn feed_ages(report: &Report, stale_days: i64) -> String {
    let is_used = |name: &str| {
        ["epss", "kev"].contains(&name) || report.coverage.iter().any(|line| line.covered && line.detail == name)
    };
    let used = report.feeds.iter().filter(|feed| is_used(&feed.name));
    let ages: Vec<_> =
        used.map(|feed| (&feed.name, (proofline_schemas::Timestamp::now().0 - feed.as_of.0) / 86_400)).collect();
    let listed: Vec<_> = ages.iter().map(|(name, days)| format!("{} {}", plain(name), counted(*days, "day"))).collect();
    match ages.iter().map(|(_, days)| *days).max() {
        None => String::new(),
        Some(oldest) if oldest <= stale_days => {
            format!("{}\n", style(format!("Age of feeds: {}", listed.join(", "))).dim())
        }
        Some(_) => format!("{} {} → proofline feeds update\n", style("STALE feeds:").yellow(), listed.join(", ")),
    }
}

fn footer(report: &Report, open: &[&Finding], all: bool) -> String {
    let scan = short(report.scan_id);
    let identity = style(format!("Scan {scan}, revision {}, proof {}", report.revision, report.proof_root)).dim();
    let next = match open.first() {
        _ if report.feeds.is_empty() => "proofline feeds import FILE...".to_owned(),
        // An id that a shell would act on is left for the user to find by its key.
        Some(top) if top.id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-:_.".contains(&byte)) => {
            format!("proofline score explain {scan} {}", top.id)
        }
        _ => format!("proofline score explain {scan}"),
    };
    let more = (!all && open.len() > TOP_FINDINGS)
        .then(|| style(format!("   (every finding: proofline score show {scan} --all)")).dim().to_string());
    format!("{identity}\nNext: {next}{}\n", more.unwrap_or_default())
}
