//! `score list`, `show`, `explain`, `history` and `replay`.

use super::report_options::ReportOptions;
use crate::Exit;
use crate::lookup::find_scan;
use crate::output::report::verdict_style;
use crate::output::{self, Output, plain, short, table::Table};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Result, ensure};
use proofline_schemas::events::ScoredFinding;
use proofline_schemas::proof::ProofNode;
use serde_json::json;

const SHOWN_CHANGES: usize = 10;

#[derive(clap::Subcommand)]
pub enum Score {
    /// Rank the finished scans, the riskiest first
    List {
        /// Include scans that had their own --entrypoint, --policy or --vex
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Print a scan's report
    Show {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        report: ReportOptions,
    },
    /// Print the ledger of an image's score, or of a finding's
    Explain {
        #[command(flatten)]
        which: Which,
        /// A vulnerability's id or alias, a finding's key or proofRef, or an unknown's id
        finding: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Show what each revision changed, and why
    History {
        /// A scan id, the start of one, or an image that was scanned
        scan: String,
        #[command(flatten)]
        output: Output,
    },
    /// Compute a score again from its recorded inputs, and compare every node
    Replay(super::replay::Replay),
}

/// One revision of one scan.
#[derive(clap::Args)]
pub struct Which {
    /// A scan id, the start of one, or an image that was scanned
    pub scan: String,
    /// An earlier revision [default: the latest]
    #[arg(long, value_name = "N")]
    pub revision: Option<i32>,
}

impl Which {
    pub fn load<'a>(&self, site: &'a Site) -> Result<Revision<'a>> {
        let catalog = site.catalog()?;
        Revision::load(catalog, site.blobs(), find_scan(site, catalog, &self.scan)?, self.revision)
    }
}

impl Score {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        match self {
            Self::List { all, output } => list(&open()?, all, &output)?,
            Self::Show { which, report } => {
                let site = open()?;
                return report.print(&site, &which.load(&site)?);
            }
            Self::Explain { which, finding: None, output } => explain_image(&which.load(&open()?)?, &output)?,
            Self::Explain { which, finding: Some(name), output } => {
                explain_findings(&which.load(&open()?)?, &name, &output)?
            }
            Self::History { scan, output } => print_history(&open()?, &scan, &output)?,
            Self::Replay(command) => return command.run(open),
        }
        Ok(Exit::Done)
    }
}

fn list(site: &Site, all: bool, output: &Output) -> Result<()> {
    let mut scans = site.catalog()?.scans("")?;
    scans.retain(|scan| all || scan.in_fleet);
    scans.sort_by_key(|scan| (std::cmp::Reverse(scan.score), scan.scan_id));
    output.print(&scans, || {
        if scans.is_empty() {
            return "No scan has finished. Start with `proofline scan IMAGE`.\n".into();
        }
        let mut table = Table::new(["VERDICT", "SCORE", "SCAN", "REVISION", "OPEN", "FIXABLE", "IMAGE"]);
        for scan in &scans {
            let (score, id, counts) = (format!("{:.2}", scan.score), short(scan.scan_id), scan.findings);
            table.styled_row(
                [&scan.verdict, &score, &id, &scan.revision, &counts.open, &counts.fixable, &scan.image],
                verdict_style(scan.verdict),
            );
        }
        table.to_string()
    })
}

fn explain_image(revision: &Revision, output: &Output) -> Result<()> {
    let (Revision { scan, scored, .. }, result) = (revision, revision.result()?);
    let manifest: serde_json::Value = serde_json::from_slice(&scored.manifest.payload.0)?;
    let explanation = json!({
        "scanId": scan.scan_id, "revision": scored.revision, "score": scored.score, "verdict": scored.verdict,
        "proofRoot": scored.proof_root, "reasons": result.reasons, "nodes": result.ledger, "manifest": manifest,
        "envelopes": {"manifest": scored.manifest, "proofRoot": scored.root},
    });
    output.print(&explanation, || {
        let heading = format!(
            "{}: score {}, verdict {}, revision {}",
            plain(&scan.image),
            scored.score,
            scored.verdict,
            scored.revision
        );
        format!("{heading}\n\n{}\nProof {}\n", output::ledger::render(&result.ledger), scored.proof_root)
    })
}

fn explain_findings(revision: &Revision, name: &str, output: &Output) -> Result<()> {
    if let Some(scored) = revision.result()?.unknowns.into_iter().find(|scored| scored.unknown.id == name) {
        let text =
            || format!("{}\n\n{}", plain(&scored.unknown.reasons.join("; ")), output::ledger::render(&scored.ledger));
        return output.print(&json!([{"unknown": scored.unknown, "nodes": scored.ledger}]), text);
    }
    let mut findings = revision.catalog.recorded_findings(&revision.scan, revision.scored.revision)?;
    findings.retain(|ScoredFinding { finding, .. }| {
        let names = [&finding.id, &finding.key, &finding.proof_ref.to_string()].map(String::clone);
        names.iter().chain(&finding.aliases).any(|known| known.eq_ignore_ascii_case(name))
    });
    findings.sort_by(|a, b| a.finding.rank().cmp(&b.finding.rank()));
    let scan = short(revision.scan.scan_id);
    ensure!(!findings.is_empty(), "the scan has no finding {name:?}; `proofline score show {scan} --all` lists them");
    let facts = revision.assessment()?.facts.findings;
    let path = |key: &str| facts.iter().find(|facts| facts.key == key).and_then(|facts| facts.reach.witness.as_ref());
    let entry = |finding: &proofline_schemas::report::Finding, nodes: &[ProofNode]| json!({"finding": finding, "nodes": nodes, "path": path(&finding.key)});
    let entries: Vec<_> = findings.iter().map(|scored| entry(&scored.finding, &scored.ledger)).collect();
    output.print(&entries, || {
        let describe = |ScoredFinding { finding, ledger }: &ScoredFinding| {
            let fix = finding
                .fixed_version
                .as_ref()
                .map_or("no fix is published".into(), |fixed| format!("fixed in {fixed}"));
            let lines = [
                format!("{} in {} {} ({fix}): score {}", finding.id, finding.package, finding.version, finding.score),
                finding.summary.clone(),
                format!("Reachability is {}: {}", finding.reachability, finding.reachability_detail),
            ];
            let path = path(&finding.key).map(output::path::render).unwrap_or_default();
            format!("{}\n{path}\n{}", lines.map(|line| plain(&line)).join("\n"), output::ledger::render(ledger))
        };
        findings.iter().map(describe).collect::<Vec<_>>().join("\n")
    })
}

fn print_history(site: &Site, scan: &str, output: &Output) -> Result<()> {
    let catalog = site.catalog()?;
    let scan = find_scan(site, catalog, scan)?;
    let entries = crate::history::history(catalog, site.blobs(), &scan)?;
    output.print(&entries, || {
        let mut text = String::new();
        for entry in entries.iter().rev() {
            let verdict = verdict_style(entry.verdict).apply_to(entry.verdict);
            text += &format!(
                "Revision {}, {}: score {:.2}, {verdict}, after {}\n",
                entry.revision,
                entry.at,
                entry.score,
                plain(&entry.causes.join(" and "))
            );
            for change in entry.changes.iter().take(SHOWN_CHANGES) {
                text += &format!("  {}\n", plain(&format!("{} in {}: {}", change.id, change.package, change.message)));
            }
            if entry.changes.len() > SHOWN_CHANGES {
                text += &format!("  and {} more; --format json lists them\n", entry.changes.len() - SHOWN_CHANGES);
            }
            text += &format!(
                "  Proof {}: proofline score explain {} --revision {}\n",
                &entry.proof_root.hex()[..12],
                short(scan.scan_id),
                entry.revision
            );
        }
        text
    })
}
