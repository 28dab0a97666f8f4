//! `score list`, `show`, `explain`, `history` and `replay`.

use super::report_options::ReportOptions;
use crate::explanation::{self, ImageProof, Proof};
use crate::lookup::find_scan;
use crate::output::report::verdict_style;
use crate::output::{self, Output, plain, short, table::Table};
use crate::remote::Client;
use crate::revision::Revision;
use crate::site::Site;
use crate::{Exit, history};
use anyhow::{Result, ensure};
use proofline_schemas::ScanId;
use proofline_schemas::catalog::ScanSummary;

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
            Self::List { all, output } => {
                let mut scans = open()?.catalog()?.scans("")?;
                scans.retain(|scan| all || scan.in_fleet);
                list(scans, &output)?
            }
            Self::Show { which, report } => {
                let site = open()?;
                return report.print(&(&site, which.load(&site)?), None, &site.config.feeds);
            }
            Self::Explain { which, finding: None, output } => {
                explain_image(&explanation::of_image(&which.load(&open()?)?)?, &output)?
            }
            Self::Explain { which, finding: Some(name), output } => {
                let site = open()?;
                let revision = which.load(&site)?;
                let (proofs, scan) = (explanation::named(&revision, &name)?, short(revision.scan.scan_id));
                ensure!(
                    !proofs.is_empty(),
                    "the scan has no finding {name:?}; `proofline score show {scan} --all` lists them"
                );
                explain_findings(&proofs, &output)?
            }
            Self::History { scan, output } => {
                let site = open()?;
                let (catalog, scan) = (site.catalog()?, find_scan(&site, site.catalog()?, &scan)?);
                print_history(scan.scan_id, &history::history(catalog, site.blobs(), &scan)?, &output)?
            }
            Self::Replay(command) => return command.run(open),
        }
        Ok(Exit::Done)
    }

    pub fn run_remote(self, client: &Client) -> Result<Exit> {
        let find = |which: &Which| client.find(&which.scan, which.revision);
        match self {
            Self::List { all, output } => {
                list(client.get(&["scans"]).with("all", all).pages(usize::MAX)?.items, &output)?
            }
            Self::Show { which, report } => return report.print(&find(&which)?, None, &client.config.feeds),
            Self::Explain { which, finding: None, output } => {
                explain_image(&find(&which)?.get(&["proofs"]).json()?, &output)?
            }
            Self::Explain { which, finding: Some(name), output } => {
                explain_findings(&find(&which)?.get(&["proofs", &name]).json::<Vec<_>>()?, &output)?
            }
            Self::History { scan, output } => {
                let scan = client.find(&scan, None)?;
                print_history(scan.id, &scan.get(&["history"]).json::<Vec<_>>()?, &output)?
            }
            Self::Replay(command) => return command.run_remote(client),
        }
        Ok(Exit::Done)
    }
}

fn list(mut scans: Vec<ScanSummary>, output: &Output) -> Result<()> {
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

fn explain_image(proof: &ImageProof, output: &Output) -> Result<()> {
    let ImageProof { image, score, verdict, revision, nodes, proof_root, .. } = proof;
    output.print(proof, || {
        let heading = format!("{}: score {score}, verdict {verdict}, revision {revision}", plain(image));
        format!("{heading}\n\n{}\nProof {proof_root}\n", output::ledger::render(nodes))
    })
}

fn explain_findings(proofs: &[Proof], output: &Output) -> Result<()> {
    let describe = |proof: &Proof| match proof {
        Proof::Unknown { unknown, nodes } => {
            format!("{}\n\n{}", plain(&unknown.reasons.join("; ")), output::ledger::render(nodes))
        }
        Proof::Finding { finding, nodes, path } => {
            let fix = finding
                .fixed_version
                .as_ref()
                .map_or("no fix is published".into(), |fixed| format!("fixed in {fixed}"));
            let lines = [
                format!("{} in {} {} ({fix}): score {}", finding.id, finding.package, finding.version, finding.score),
                finding.summary.clone(),
                format!("Reachability is {}: {}", finding.reachability, finding.reachability_detail),
            ];
            let path = path.as_ref().map(output::path::render).unwrap_or_default();
            format!("{}\n{path}\n{}", lines.map(|line| plain(&line)).join("\n"), output::ledger::render(nodes))
        }
    };
    output.print(&proofs, || proofs.iter().map(describe).collect::<Vec<_>>().join("\n"))
}

fn print_history(scan: ScanId, entries: &[history::Entry], output: &Output) -> Result<()> {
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
                short(scan),
                entry.revision
            );
        }
        text
    })
}
