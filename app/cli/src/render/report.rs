//! The report for a terminal. By default it fits a screen.

use super::days_since;
use super::table::{Rows, Table};
use console::{Style, style};
use proofline_schemas::Score;
use proofline_schemas::assessment::StateCode;
use proofline_schemas::inventory::CoverageKind;
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::{Finding, Report, Verdict};
use proofline_text::{counted, plain, short_id};

const TOP_FINDINGS: usize = 10;
const TOP_REASONS: usize = 3;
/// The feeds that say how likely an exploit is.
const RATING_FEEDS: [&str; 2] = ["epss", "kev"];

pub fn verdict_style(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Pass => Style::new().green(),
        Verdict::Warn => Style::new().yellow(),
        Verdict::Block => Style::new().red(),
    }
}

/// With [`Rows::All`], every finding is listed, the suppressed ones too.
pub fn report(report: &Report, rows: Rows, stale_days: i64) -> String {
    let open: Vec<_> = report.findings.iter().filter(|finding| finding.is_open()).collect();
    let mut sections = vec![
        heading(report) + &reasons(report, rows),
        finding_counts(report, &open) + &reachability_counts(report, &open) + &finding_table(report, &open, rows),
        not_known(report, rows),
        feed_ages(report, stale_days) + &footer(report, &open, rows),
    ];
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn heading(report: &Report) -> String {
    let mut about = Vec::new();
    if let Some(system) = &report.distribution {
        about.push(format!("{} {}", system.id, system.version.as_deref().unwrap_or("")));
    }
    about.push(counted(report.components.len(), "component"));
    if let Some(program) = report.closure.entry.terminals.first() {
        about.push(format!("runs {program}"));
    }
    let about: Vec<_> = about.iter().map(|part| part.trim()).collect();
    let about = style(format!("({})", plain(&about.join(", ")))).dim();
    let verdict = verdict_style(report.verdict).bold().apply_to(report.verdict.as_str().to_uppercase());
    format!("{verdict}  score {:.2}  {}  {about}\n", report.score, style(plain(&report.image)).bold())
}

fn reasons(report: &Report, rows: Rows) -> String {
    let shown = report.reasons.iter().filter(|reason| rows == Rows::All || reason.level > Verdict::Pass);
    let mut text = String::new();
    for reason in shown.take(rows.limit(TOP_REASONS)) {
        let level = if reason.level == Verdict::Pass { "note" } else { reason.level.as_str() };
        let remedy = style(format!("→ {}", plain(&reason.remedy))).dim();
        text += &format!("  {}: {} {remedy}\n", verdict_style(reason.level).apply_to(level), plain(&reason.message));
    }
    text
}

fn count(findings: &[&Finding], test: fn(&Finding) -> bool) -> usize {
    findings.iter().filter(|finding| test(finding)).count()
}

fn finding_counts(report: &Report, open: &[&Finding]) -> String {
    let is_incomplete = report.uncertainty.states.iter().any(|state| state.code == StateCode::U4);
    let mut text = if !open.is_empty() {
        let fixable = count(open, |finding| finding.fixed_version.is_some());
        format!("{}, {fixable} with a fix", counted(open.len(), "open finding"))
    } else if is_incomplete {
        "Findings cannot be counted: part of the image was not checked against any feed (U4)".to_owned()
    } else {
        "0 open findings".to_owned()
    };
    let suppressed = report.findings.len() - open.len();
    if suppressed > 0 {
        text += &format!("; {suppressed} suppressed");
    }
    text + ".\n"
}

fn reachability_counts(report: &Report, open: &[&Finding]) -> String {
    let not_loaded = count(open, |finding| finding.reachability_reason == ReachReason::NotLoaded);
    let never_called = count(open, |finding| finding.reachability == Reachability::NotProvenReachable) - not_loaded;
    let reachable = count(open, |finding| finding.reachability == Reachability::Reachable);
    let mut parts = Vec::new();
    if not_loaded > 0 {
        let caveat = if report.closure.open_doors.is_empty() { "" } else { ", unless started at run time" };
        parts.push(format!("{not_loaded} in code that the entrypoint does not load{caveat}"));
    }
    if never_called > 0 {
        parts.push(format!("{never_called} in functions that it cannot call"));
    }
    if reachable > 0 {
        parts.push(format!("{reachable} proven reachable"));
    }
    if parts.is_empty() { String::new() } else { format!("{}.\n", parts.join("; ")) }
}

fn finding_table(report: &Report, open: &[&Finding], rows: Rows) -> String {
    let listed: Vec<_> = match rows {
        Rows::All => report.findings.iter().collect(),
        Rows::Top => open.iter().copied().take(TOP_FINDINGS).collect(),
    };
    if listed.is_empty() {
        return String::new();
    }
    let mut table =
        Table::new(["SCORE", "VULNERABILITY", "SEVERITY", "PACKAGE", "INSTALLED", "FIXED IN", "REACHABILITY"]);
    for finding in listed {
        let score = format!("{:.2}", finding.score);
        let id = if finding.kev { format!("{} KEV", finding.id) } else { finding.id.clone() };
        let fixed = finding.fixed_version.as_deref().unwrap_or("no fix");
        let reach = reach_in_words(finding);
        table.styled_row(
            [&score, &id, &finding.severity, &finding.package, &finding.version, &fixed, &reach],
            score_style(finding.score),
        );
    }
    format!("\n{table}")
}

fn score_style(score: Score) -> Style {
    if score >= Score::hundredths(80) {
        verdict_style(Verdict::Block)
    } else if score >= Score::hundredths(50) {
        verdict_style(Verdict::Warn)
    } else {
        Style::new()
    }
}

fn reach_in_words(finding: &Finding) -> String {
    if let Some(reason) = &finding.reason {
        return format!("suppressed: {reason}");
    }
    match finding.reachability {
        Reachability::Reachable if finding.vex.contested => "REACHABLE; its VEX is contested".to_owned(),
        Reachability::Reachable => "REACHABLE".to_owned(),
        Reachability::Unknown => format!("unknown: {}", finding.reachability_reason),
        Reachability::NotProvenReachable => finding.reachability_reason.to_string(),
    }
}

fn not_known(report: &Report, rows: Rows) -> String {
    let mut lines = Vec::new();
    for state in &report.uncertainty.states {
        // Whatever was not checked at all is always listed in full.
        let limit = if state.code == StateCode::U4 { usize::MAX } else { rows.limit(1) };
        for evidence in state.evidence.iter().take(limit) {
            lines.push(format!("{} ({}) {}", state.code, state.tier, evidence.detail));
        }
    }
    let coverage = report.coverage.iter();
    let unread: Vec<_> =
        coverage.filter(|line| matches!(line.kind, CoverageKind::File | CoverageKind::Component)).collect();
    for line in unread.iter().take(rows.limit(1)) {
        lines.push(format!("not read: {}: {}", line.name, line.detail));
    }
    if rows == Rows::Top && unread.len() > 1 {
        lines.push(format!("and {} more like it", unread.len() - 1));
    }
    if let Some(first) = report.unmatched_vex.first() {
        let statements = counted(report.unmatched_vex.len(), "VEX statement");
        lines.push(format!("{statements} matched no finding, such as {first}"));
    }
    if !report.unknowns.is_empty() {
        let facts = counted(report.unknowns.len(), "missing fact");
        lines.push(format!("{facts}, ranked: proofline unknowns list {}", short_id(report.scan_id)));
    }
    let absent = RATING_FEEDS.into_iter().filter(|name| !report.feeds.iter().any(|feed| feed.name == *name));
    let absent: Vec<_> = absent.map(str::to_uppercase).collect();
    if !absent.is_empty() && !report.findings.is_empty() {
        lines.push(format!("no {} feed is loaded, so scores leave out how likely an exploit is", absent.join(" or ")));
    }

    if lines.is_empty() {
        return String::new();
    }
    let mut text = format!("{}\n", style("Not known").bold());
    for line in lines {
        text += &format!("  {}\n", plain(&line));
    }
    text
}

/// The feeds that the report rests on, and how old their data is today.
fn feed_ages(report: &Report, stale_days: i64) -> String {
    let is_used = |name: &str| {
        RATING_FEEDS.contains(&name) || report.coverage.iter().any(|line| line.covered && line.detail == name)
    };
    let mut ages = Vec::new();
    let mut is_any_stale = false;
    for feed in report.feeds.iter().filter(|feed| is_used(&feed.name)) {
        let days = days_since(feed.as_of);
        ages.push(format!("{} {}", plain(&feed.name), counted(days, "day")));
        is_any_stale |= days > stale_days;
    }
    if ages.is_empty() {
        String::new()
    } else if is_any_stale {
        format!("{} {} → proofline feeds update\n", style("STALE feeds:").yellow(), ages.join(", "))
    } else {
        format!("{}\n", style(format!("Age of feeds: {}", ages.join(", "))).dim())
    }
}

fn footer(report: &Report, open: &[&Finding], rows: Rows) -> String {
    let scan = short_id(report.scan_id);
    let identity = style(format!("Scan {scan}, revision {}, proof {}", report.revision, report.proof_root)).dim();
    let mut next = if report.feeds.is_empty() {
        "proofline feeds import FILE...".to_owned()
    } else if let Some(top) = open.first()
        && is_safe_in_a_shell(&top.id)
    {
        format!("proofline score explain {scan} {}", top.id)
    } else {
        format!("proofline score explain {scan}")
    };
    if rows == Rows::Top && open.len() > TOP_FINDINGS {
        next += &style(format!("   (every finding: proofline score show {scan} --all)")).dim().to_string();
    }
    format!("{identity}\nNext: {next}\n")
}

/// An id comes from a feed, and the line that holds it is meant to be pasted.
fn is_safe_in_a_shell(id: &str) -> bool {
    id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-:_.".contains(&byte))
}
