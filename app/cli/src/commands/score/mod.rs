//! `score list`, `show`, `explain`, `history` and `replay`.

mod replay;

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::{ReportFlags, RevisionFlags};
use crate::output::Output;
use crate::render::{Table, breakdown, call_path, verdict_style};
use anyhow::Result;
use proofline_api::proofs::{ImageProof, Proof};
use proofline_api::reports::HistoryEntry;
use proofline_api::scans::ScanSet;
use proofline_schemas::ScanId;
use proofline_schemas::catalog::ScanSummary;
use proofline_text::{plain, short_id};

const SHOWN_CHANGES: usize = 10;

/// List, show, explain and replay scores
#[derive(clap::Parser)]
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
        which: RevisionFlags,
        #[command(flatten)]
        report: ReportFlags,
    },
    /// Print the breakdown of an image's score, or of a finding's
    Explain {
        #[command(flatten)]
        which: RevisionFlags,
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
    Replay(replay::Replay),
}

impl Command for Score {
    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::List { all, output } => {
                let scans = context.service()?.scans(if all { ScanSet::All } else { ScanSet::Fleet })?;
                output.print(&scans, || render_scans(&scans))?;
            }
            Self::Show { which, report } => {
                return report.print_and_gate(&*which.find(context.service()?)?, None, context.config()?);
            }
            Self::Explain { which, finding: None, output } => {
                let proof = which.find(context.service()?)?.explain_image()?;
                output.print(&proof, || render_image_proof(&proof))?;
            }
            Self::Explain { which, finding: Some(name), output } => {
                let proofs = which.find(context.service()?)?.explain(&name)?;
                output.print(&proofs, || proofs.iter().map(render_proof).collect::<Vec<_>>().join("\n"))?;
            }
            Self::History { scan, output } => {
                let latest = context.service()?.find(&scan, None)?;
                let entries = latest.history()?;
                let newest_first = entries.iter().rev();
                output
                    .print(&entries, || newest_first.map(|entry| render_revision(latest.scan_id(), entry)).collect())?;
            }
            Self::Replay(replay) => return replay.run(context),
        }
        Ok(Exit::Done)
    }
}

fn render_scans(scans: &[ScanSummary]) -> String {
    if scans.is_empty() {
        return "No scan has finished. Start with `proofline scan IMAGE`.\n".into();
    }
    let mut table = Table::new(["VERDICT", "SCORE", "SCAN", "REVISION", "OPEN", "FIXABLE", "IMAGE"]);
    for ScanSummary { verdict, score, scan_id, revision, findings, image, .. } in scans {
        table.styled_row(
            [verdict, &format!("{score:.2}"), &short_id(*scan_id), revision, &findings.open, &findings.fixable, image],
            verdict_style(*verdict),
        );
    }
    table.to_string()
}

fn render_image_proof(ImageProof { image, score, verdict, revision, nodes, proof_root, .. }: &ImageProof) -> String {
    let heading = format!("{}: score {score}, verdict {verdict}, revision {revision}", plain(image));
    format!("{heading}\n\n{}\nProof {proof_root}\n", breakdown(nodes))
}

fn render_proof(proof: &Proof) -> String {
    match proof {
        Proof::Unknown { unknown, nodes } => format!("{}\n\n{}", plain(&unknown.reasons.join("; ")), breakdown(nodes)),
        Proof::Finding { finding, nodes, path } => {
            let fix = match &finding.fixed_version {
                Some(version) => format!("fixed in {version}"),
                None => "no fix is published".to_owned(),
            };
            let lines = [
                format!("{} in {} {} ({fix}): score {}", finding.id, finding.package, finding.version, finding.score),
                finding.summary.clone(),
                format!("Reachability is {}: {}", finding.reachability, finding.reachability_detail),
            ];
            let path = path.as_ref().map(call_path).unwrap_or_default();
            format!("{}\n{path}\n{}", lines.map(|line| plain(&line)).join("\n"), breakdown(nodes))
        }
    }
}

fn render_revision(scan: ScanId, entry: &HistoryEntry) -> String {
    let HistoryEntry { revision, at, score, verdict, proof_root, causes, changes } = entry;
    let verdict = verdict_style(*verdict).apply_to(verdict);
    let causes = plain(&causes.join(" and "));
    let mut text = format!("Revision {revision}, {at}: score {score:.2}, {verdict}, after {causes}\n");
    for change in changes.iter().take(SHOWN_CHANGES) {
        text += &format!("  {}\n", plain(&format!("{} in {}: {}", change.id, change.package, change.message)));
    }
    if changes.len() > SHOWN_CHANGES {
        text += &format!("  and {} more; --format json lists them\n", changes.len() - SHOWN_CHANGES);
    }
    let proof = &proof_root.hex()[..12];
    text + &format!("  Proof {proof}: proofline score explain {} --revision {revision}\n", short_id(scan))
}
