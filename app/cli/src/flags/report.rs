//! How `scan` and `score show` print a report and gate on it.

use crate::exit::Exit;
use crate::output::{Destination, write_to};
use crate::render::{self, Rows};
use crate::terminal::note;
use anyhow::{Context, Result, ensure};
use proofline_api::ScanRevision;
use proofline_api::reports::{Ignore, ReportFormat, View};
use proofline_formats::Encoding;
use proofline_schemas::report::Report;
use proofline_service::config::Config;
use proofline_service::gate::{self, Decision, Threshold};
use proofline_service::reports;
use proofline_text::counted;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

const NAMED_NEW_FINDINGS: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum FormatFlag {
    Table,
    Json,
    /// The console's page of the scan, as one file
    Html,
    Openvex,
    /// CycloneDX 1.6 in JSON
    #[value(alias = "cyclonedx-json")]
    Cyclonedx,
    /// CycloneDX 1.6 in Protobuf
    CyclonedxPb,
    /// SPDX 2.3 in JSON
    #[value(alias = "spdx-json")]
    Spdx,
    /// SPDX 3.0.1 in JSON-LD
    Spdx3,
    /// SARIF 2.1.0, for code scanning
    Sarif,
    /// Purls and roaring bitmaps of their layers
    BomIndex,
}

impl FormatFlag {
    /// `None` for the table, which only a terminal has.
    fn encoded(self) -> Option<ReportFormat> {
        Some(match self {
            Self::Table => return None,
            Self::Json => ReportFormat::Json,
            Self::Html => ReportFormat::Html,
            Self::Openvex => ReportFormat::Openvex,
            Self::Cyclonedx => ReportFormat::Cyclonedx,
            Self::CyclonedxPb => ReportFormat::CyclonedxPb,
            Self::Spdx => ReportFormat::Spdx,
            Self::Spdx3 => ReportFormat::Spdx3,
            Self::Sarif => ReportFormat::Sarif,
            Self::BomIndex => ReportFormat::BomIndex,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ViewFlag {
    /// Everything in the image
    Inventory,
    /// What the entrypoint loads or may load
    Usage,
}

impl From<ViewFlag> for View {
    fn from(flag: ViewFlag) -> Self {
        match flag {
            ViewFlag::Inventory => Self::Inventory,
            ViewFlag::Usage => Self::Usage,
        }
    }
}

#[derive(Clone, Copy, clap::Args)]
pub struct IgnoreFlags {
    /// Leave out findings that have no fixed version
    #[arg(long = "ignore-unfixed")]
    unfixed: bool,
    /// Leave out findings that are not-proven-reachable
    #[arg(long = "ignore-unreachable")]
    unreachable: bool,
}

impl From<IgnoreFlags> for Ignore {
    fn from(IgnoreFlags { unfixed, unreachable }: IgnoreFlags) -> Self {
        Self { unfixed, unreachable }
    }
}

#[derive(clap::Args)]
pub struct ReportFlags {
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    pub format: FormatFlag,
    #[command(flatten)]
    pub destination: Destination,
    /// Which components to print. The gate sees them all
    #[arg(long, value_enum, default_value = "inventory", ignore_case = true)]
    view: ViewFlag,
    /// With CycloneDX, also write a BOM for each layer here, and link to them
    #[arg(long, value_name = "DIR")]
    fragments: Option<PathBuf>,
    /// List every finding in the table, the suppressed ones too
    #[arg(long)]
    all: bool,
    /// Exit 1 on an open finding at this score (0 to 1) or severity, or on the verdict warn or block
    #[arg(long, value_name = "SCORE|SEVERITY|warn|block")]
    fail_on: Option<Threshold>,
    #[command(flatten)]
    ignore: IgnoreFlags,
}

impl ReportFlags {
    /// With a baseline, the gate sees only what is new since that.
    pub fn print_and_gate(
        &self,
        revision: &dyn ScanRevision,
        baseline: Option<&Report>,
        config: &Config,
    ) -> Result<Exit> {
        let whole = revision.report()?;
        let all_findings = whole.findings.len();
        let mut report = reports::narrow(whole, View::Inventory, self.ignore.into());
        let left_out = all_findings - report.findings.len();
        if left_out > 0 {
            note("Left out", &format!("{}, as asked; the score still counts them", counted(left_out, "finding")));
        }
        match self.view {
            ViewFlag::Inventory => self.print(revision, &report, config)?,
            ViewFlag::Usage => {
                let usage = reports::narrow(report.clone(), View::Usage, Ignore::default());
                self.print(revision, &usage, config)?;
            }
        }
        if let Some(baseline) = baseline {
            gate::keep_new(&mut report, baseline);
            note_new_findings(&report);
        }
        match self.fail_on {
            Some(threshold) => Ok(announce(gate::decide(&report, threshold, &revision.policy()?))),
            None => Ok(Exit::Done),
        }
    }

    fn print(&self, revision: &dyn ScanRevision, report: &Report, config: &Config) -> Result<()> {
        let is_cyclonedx = matches!(self.format, FormatFlag::Cyclonedx | FormatFlag::CyclonedxPb);
        ensure!(is_cyclonedx || self.fragments.is_none(), "--fragments needs --format cyclonedx or cyclonedx-pb");
        let is_binary = matches!(self.format, FormatFlag::CyclonedxPb | FormatFlag::BomIndex);
        let is_for_terminal = self.destination.output.is_none() && std::io::stdout().is_terminal();
        ensure!(!(is_binary && is_for_terminal), "this format is binary; name a file with --output");
        let unattested = revision.unattested()?;
        for why in &unattested {
            note("Unattested:", why);
        }

        let Some(format) = self.format.encoded() else {
            let rows = if self.all { Rows::All } else { Rows::Top };
            return self.destination.write_text(|| render::report(report, rows, config.feeds.stale_days));
        };
        let bytes = match (format, &self.fragments) {
            (ReportFormat::Json, _) if !unattested.is_empty() => reports::json_with_unattested(report, &unattested)?,
            (ReportFormat::Cyclonedx, Some(directory)) => write_fragments(report, directory, Encoding::Json, "json")?,
            (ReportFormat::CyclonedxPb, Some(directory)) => {
                write_fragments(report, directory, Encoding::Protobuf, "pb")?
            }
            _ => reports::encode(report, format, &|| revision.saved_page(self.view.into(), self.ignore.into()))?,
        };
        self.destination.write(&bytes)
    }
}

/// Writes a BOM for each layer, and returns the image's own.
fn write_fragments(report: &Report, directory: &Path, encoding: Encoding, extension: &str) -> Result<Vec<u8>> {
    std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    let proofline_formats::LinkedBom { image, fragments } =
        proofline_formats::cyclonedx_with_fragments(report, encoding);
    for fragment in fragments {
        write_to(&directory.join(format!("{}.cdx.{extension}", fragment.layer.hex())), &fragment.bytes)?;
    }
    Ok(image)
}

fn note_new_findings(report: &Report) {
    note("Since the baseline:", &counted(report.findings.len(), "new finding"));
    for finding in report.findings.iter().take(NAMED_NEW_FINDINGS) {
        note(&format!("  {:.2}", finding.score), &format!("{} in {} {}", finding.id, finding.package, finding.version));
    }
}

fn announce(decision: Decision) -> Exit {
    match decision {
        Decision::Passed => Exit::Done,
        Decision::Failed { reason } => {
            note("The gate failed:", &reason);
            Exit::Failed
        }
        Decision::Undecided { reason } => {
            if let Some(reason) = reason {
                note("The gate cannot be decided (U4):", &reason);
            }
            Exit::Undecided
        }
    }
}
