//! How `scan` and `score show` print a report and gate on it.

use crate::Exit;
use crate::gate::{self, Ignore, Threshold};
use crate::mirror::FeedSettings;
use crate::output::{self, Destination};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_formats::{self as formats, Encoding};
use proofline_schemas::policy::Policy;
use proofline_schemas::report::Report;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

const NAMED_NEW_FINDINGS: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ReportFormat {
    #[serde(skip)]
    Table,
    Json,
    /// The console's page of the scan, as one file
    Html,
    Openvex,
    /// CycloneDX 1.6 in JSON
    #[value(alias = "cyclonedx-json")]
    #[serde(rename = "cdx-json")]
    Cyclonedx,
    /// CycloneDX 1.6 in Protobuf
    #[serde(rename = "cdx-pb")]
    CyclonedxPb,
    /// SPDX 2.3 in JSON
    #[value(alias = "spdx-json")]
    #[serde(rename = "spdx-json")]
    Spdx,
    /// SPDX 3.0.1 in JSON-LD
    Spdx3,
    /// SARIF 2.1.0, for code scanning
    Sarif,
    /// Purls and roaring bitmaps of their layers
    BomIndex,
}

/// As the API spells it.
impl std::fmt::Display for ReportFormat {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

impl ReportFormat {
    /// `page` makes the HTML, which holds more than the report does.
    pub fn encode(self, report: &Report, page: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Table | Self::Json => output::json(report)?,
            Self::Html => page()?,
            Self::Cyclonedx => formats::cyclonedx(report, Encoding::Json),
            Self::CyclonedxPb => formats::cyclonedx(report, Encoding::Protobuf),
            Self::Openvex => output::json(&proofline_vex::write(report))?,
            Self::Spdx => formats::spdx2(report),
            Self::Spdx3 => formats::spdx3(report),
            Self::Sarif => formats::sarif(report),
            Self::BomIndex => formats::bom_index(report),
        })
    }
}

/// One revision of a scan, here or on a server.
pub trait Scanned {
    fn report(&self) -> Result<Report>;
    fn policy(&self) -> Result<Policy>;
    /// `report` is this scan's, narrowed by `view` and `ignore`.
    fn page(&self, report: &Report, view: View, ignore: Ignore) -> Result<Vec<u8>>;

    /// Why its signature, or its entry in Rekor, is lacking.
    fn unattested(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}

impl Scanned for (&Site, Revision<'_>) {
    fn report(&self) -> Result<Report> {
        self.1.report()
    }

    fn policy(&self) -> Result<Policy> {
        Ok(self.1.assessment()?.basis.policy)
    }

    fn page(&self, report: &Report, _: View, _: Ignore) -> Result<Vec<u8>> {
        crate::serve::page::render(&self.1, report)
    }

    fn unattested(&self) -> Result<Vec<String>> {
        super::audit::standing::unattested(self.0, &self.1)
    }
}

/// A report follows from its revision alone, so what changes with time stands beside it.
#[derive(Serialize)]
struct Unattested<'a> {
    #[serde(flatten)]
    report: &'a Report,
    unattested: &'a [String],
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum View {
    /// Everything in the image
    #[default]
    Inventory,
    /// What the entrypoint loads or may load
    Usage,
}

impl View {
    pub fn apply(self, report: &mut Report) {
        if self == Self::Usage {
            formats::keep_used(report);
        }
    }
}

#[derive(clap::Args)]
pub struct ReportOptions {
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    pub format: ReportFormat,
    #[command(flatten)]
    pub destination: Destination,
    /// Which components to print. The gate sees them all
    #[arg(long, value_enum, default_value = "inventory", ignore_case = true)]
    view: View,
    /// With CycloneDX, also write a BOM for each layer here, and link to them
    #[arg(long, value_name = "DIR")]
    fragments: Option<PathBuf>,
    /// List every finding in the table, the suppressed ones too
    #[arg(long)]
    all: bool,
    /// Exit 1 on an open finding at this score (0 to 1) or severity, or on the verdict warn or block
    #[arg(long, value_name = "SCORE|SEVERITY|warn|block")]
    pub fail_on: Option<Threshold>,
    #[command(flatten)]
    ignore: Ignore,
}

impl ReportOptions {
    pub fn print(&self, scanned: &dyn Scanned, baseline: Option<&Report>, feeds: &FeedSettings) -> Result<Exit> {
        let mut report = scanned.report()?;
        let before = report.findings.len();
        report.findings.retain(|finding| self.ignore.keeps(finding));
        if let left_out @ 1.. = before - report.findings.len() {
            output::note(
                "Left out",
                &format!("{}, as asked; the score still counts them", output::counted(left_out, "finding")),
            );
        }
        self.destination.prepare();
        let mut narrowed = (self.view != View::Inventory).then(|| report.clone());
        narrowed.iter_mut().for_each(|report| self.view.apply(report));
        self.destination.write(&self.render(scanned, narrowed.as_ref().unwrap_or(&report), feeds)?)?;
        baseline.inspect(|baseline| keep_new(&mut report, baseline));

        let Some(threshold) = self.fail_on else { return Ok(Exit::Done) };
        let (exit, reason) = gate::judge(&report, threshold, &scanned.policy()?);
        let label = if exit == Exit::Failed { "The gate failed:" } else { "The gate cannot be decided (U4):" };
        reason.inspect(|reason| output::note(label, reason));
        Ok(exit)
    }

    fn render(&self, scanned: &dyn Scanned, report: &Report, feeds: &FeedSettings) -> Result<Vec<u8>> {
        let is_cyclonedx = matches!(self.format, ReportFormat::Cyclonedx | ReportFormat::CyclonedxPb);
        ensure!(is_cyclonedx || self.fragments.is_none(), "--fragments needs --format cyclonedx or cyclonedx-pb");
        let is_binary = matches!(self.format, ReportFormat::CyclonedxPb | ReportFormat::BomIndex);
        let to_terminal = self.destination.output.is_none() && std::io::stdout().is_terminal();
        ensure!(!(is_binary && to_terminal), "this format is binary; name a file with --output");
        let unattested = &scanned.unattested()?;
        unattested.iter().for_each(|lack| output::note("Unattested:", lack));
        match (self.format, &self.fragments) {
            (ReportFormat::Json, _) if !unattested.is_empty() => output::json(&Unattested { report, unattested }),
            (ReportFormat::Table, _) => Ok(output::report::render(report, self.all, feeds.stale_days).into_bytes()),
            (ReportFormat::Cyclonedx, Some(directory)) => with_fragments(report, directory, Encoding::Json, "json"),
            (ReportFormat::CyclonedxPb, Some(directory)) => with_fragments(report, directory, Encoding::Protobuf, "pb"),
            (format, _) => format.encode(report, || scanned.page(report, self.view, self.ignore)),
        }
    }
}

fn with_fragments(report: &Report, directory: &Path, encoding: Encoding, extension: &str) -> Result<Vec<u8>> {
    std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
    let (image, fragments) = formats::cyclonedx_with_fragments(report, encoding);
    for fragment in fragments {
        let output = Some(directory.join(format!("{}.cdx.{extension}", fragment.layer.hex())));
        Destination { output }.write(&fragment.bytes)?;
    }
    Ok(image)
}

/// Leaves the gate only the findings and the reasons that the baseline does not have.
fn keep_new(report: &mut Report, baseline: &Report) {
    report.findings = formats::diff::new_findings(baseline, report).into_iter().cloned().collect();
    report.reasons.retain(|reason| !baseline.reasons.contains(reason));
    output::note("Since the baseline:", &output::counted(report.findings.len(), "new finding"));
    for finding in report.findings.iter().take(NAMED_NEW_FINDINGS) {
        output::note(
            format!("  {:.2}", finding.score),
            &format!("{} in {} {}", finding.id, finding.package, finding.version),
        );
    }
}
