//! A diff for a terminal.

use super::table::Table;
use super::{counted, plain};
use console::{Style, style};
use proofline_formats::diff::{Diff, Kind};
use proofline_schemas::report::Finding;

const SHOWN_ROWS: usize = 20;

fn rest(count: usize, shown: usize) -> String {
    if count > shown {
        format!("{}\n", style(format!("and {} more; --all lists them", count - shown)).dim())
    } else {
        String::new()
    }
}

pub fn render(diff: &Diff, all: bool) -> String {
    let shown = if all { usize::MAX } else { SHOWN_ROWS };
    let counts =
        diff.summary.iter().filter(|(_, count)| **count > 0).map(|(kind, count)| format!("{count} {}", kind.as_str()));
    let mut text = format!(
        "{} → {}  score {:.2} → {:.2}\nComponents: {}. Findings: {} gained, {} lost.\n",
        style(plain(diff.old.image)).bold(),
        style(plain(diff.new.image)).bold(),
        diff.old.score,
        diff.new.score,
        counts.reduce(|all, count| format!("{all}, {count}")).unwrap_or("no change".into()),
        diff.findings_gained.len(),
        diff.findings_lost.len(),
    );
    for layer in &diff.layers {
        let mut table = Table::new(["CHANGE", "COMPONENT", "OLD", "NEW", "NOTE"]);
        for change in layer.changes.iter().take(shown) {
            let colour = match change.kind {
                Kind::Added | Kind::Upgraded => Style::new().green(),
                Kind::Removed | Kind::Downgraded => Style::new().red(),
                Kind::VersionChanged | Kind::Metadata => Style::new(),
            };
            let note = if change.fields.is_empty() && change.used_by_entrypoint {
                "used by the entrypoint".into()
            } else {
                change.fields.join(", ")
            };
            let [old, new] = [change.old_version, change.new_version].map(|version| version.unwrap_or("-"));
            table.styled_row([&change.kind.as_str(), &change.name, &old, &new, &note], colour);
        }
        let heading =
            format!("Layer {}{}", &layer.digest.hex()[..12], if layer.in_new_image { "" } else { " (old image only)" });
        text += &format!("\n{}\n{table}{}", style(heading).bold(), rest(layer.changes.len(), shown));
    }
    text += &findings("Findings gained", &diff.findings_gained, shown);
    text += &findings("Findings lost", &diff.findings_lost, shown);
    for side in [&diff.old, &diff.new] {
        if let Some(first) = side.not_covered.first() {
            let line = format!(
                "{} has {} in its coverage, such as {}: {}",
                side.image,
                counted(side.not_covered.len(), "gap"),
                first.name,
                first.detail
            );
            text += &format!("\n{}\n", style(plain(&line)).yellow());
        }
    }
    text
}

fn findings(heading: &str, findings: &[&Finding], shown: usize) -> String {
    let mut table = Table::new(["SCORE", "VULNERABILITY", "PACKAGE", "VERSION", "FIXED IN", "REACHABILITY"]);
    for Finding { score, id, package, version, fixed_version, reachability, .. } in findings.iter().take(shown) {
        table.row([
            &format!("{score:.2}"),
            id,
            package,
            version,
            &fixed_version.as_deref().unwrap_or("-"),
            reachability,
        ]);
    }
    if findings.is_empty() {
        String::new()
    } else {
        format!("\n{}\n{table}{}", style(heading).bold(), rest(findings.len(), shown))
    }
}
