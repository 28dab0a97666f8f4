//! A diff for a terminal.

use super::table::{Rows, Table};
use console::{Style, style};
use proofline_formats::diff::{Diff, Kind, LayerChanges};
use proofline_schemas::report::Finding;
use proofline_text::{counted, plain};

const TOP_ROWS: usize = 20;

pub fn diff(diff: &Diff, rows: Rows) -> String {
    let limit = rows.limit(TOP_ROWS);
    let mut text = heading(diff);
    for layer in &diff.layers {
        text += &layer_changes(layer, limit);
    }
    text += &findings("Findings gained", &diff.findings_gained, limit);
    text += &findings("Findings lost", &diff.findings_lost, limit);
    for side in [&diff.old, &diff.new] {
        if let Some(first) = side.not_covered.first() {
            let gaps = counted(side.not_covered.len(), "gap");
            let line = format!("{} has {gaps} in its coverage, such as {}: {}", side.image, first.name, first.detail);
            text += &format!("\n{}\n", style(plain(&line)).yellow());
        }
    }
    text
}

fn heading(diff: &Diff) -> String {
    let mut counts = Vec::new();
    for (kind, &count) in &diff.summary {
        if count > 0 {
            counts.push(format!("{count} {}", kind.as_str()));
        }
    }
    let components = if counts.is_empty() { "no change".to_owned() } else { counts.join(", ") };
    format!(
        "{} → {}  score {:.2} → {:.2}\nComponents: {components}. Findings: {} gained, {} lost.\n",
        style(plain(diff.old.image)).bold(),
        style(plain(diff.new.image)).bold(),
        diff.old.score,
        diff.new.score,
        diff.findings_gained.len(),
        diff.findings_lost.len(),
    )
}

fn layer_changes(layer: &LayerChanges, limit: usize) -> String {
    let mut table = Table::new(["CHANGE", "COMPONENT", "OLD", "NEW", "NOTE"]);
    for change in layer.changes.iter().take(limit) {
        let colour = match change.kind {
            Kind::Added | Kind::Upgraded => Style::new().green(),
            Kind::Removed | Kind::Downgraded => Style::new().red(),
            Kind::VersionChanged | Kind::Metadata => Style::new(),
        };
        let note = if change.fields.is_empty() && change.used_by_entrypoint {
            "used by the entrypoint".to_owned()
        } else {
            change.fields.join(", ")
        };
        let old = change.old_version.unwrap_or("-");
        let new = change.new_version.unwrap_or("-");
        table.styled_row([&change.kind.as_str(), &change.name, &old, &new, &note], colour);
    }
    let whose = if layer.in_new_image { "" } else { " (old image only)" };
    let heading = format!("Layer {}{whose}", &layer.digest.hex()[..12]);
    format!("\n{}\n{table}{}", style(heading).bold(), more(layer.changes.len(), limit))
}

fn findings(heading: &str, findings: &[&Finding], limit: usize) -> String {
    if findings.is_empty() {
        return String::new();
    }
    let mut table = Table::new(["SCORE", "VULNERABILITY", "PACKAGE", "VERSION", "FIXED IN", "REACHABILITY"]);
    for Finding { score, id, package, version, fixed_version, reachability, .. } in findings.iter().take(limit) {
        let fixed = fixed_version.as_deref().unwrap_or("-");
        table.row([&format!("{score:.2}"), id, package, version, &fixed, reachability]);
    }
    format!("\n{}\n{table}{}", style(heading).bold(), more(findings.len(), limit))
}

/// The line under a table that leaves rows out.
fn more(count: usize, limit: usize) -> String {
    if count <= limit {
        return String::new();
    }
    format!("{}\n", style(format!("and {} more; --all lists them", count - limit)).dim())
}
