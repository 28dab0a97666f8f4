//! How `scan` and `score show` print a report and gate on it.

use crate::Exit;
use crate::gate::{self, Ignore, Threshold};
use crate::output::{self, Destination};
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_formats::{self as formats, Encoding};
use proofline_schemas::report::Report;
use std::io::IsTerminal;
use std::path::PathBuf;

const NAMED_NEW_FINDINGS: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ReportFormat {
    Table,
    Json,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum View {
    /// Everything in the image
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
    pub fn print(&self, site: &Site, revision: &Revision) -> Result<Exit> {
        self.print_against(site, revision, None)
    }

    pub fn print_against(&self, site: &Site, revision: &Revision, baseline: Option<&Report>) -> Result<Exit> {
        let mut report = revision.report()?;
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
        self.destination.write(&self.render(site, narrowed.as_ref().unwrap_or(&report))?)?;
        baseline.inspect(|baseline| keep_new(&mut report, baseline));

        let Some(threshold) = self.fail_on else { return Ok(Exit::Done) };
        let (exit, reason) = gate::judge(&report, threshold, &revision.assessment()?.basis.policy);
        let label = if exit == Exit::Failed { "The gate failed:" } else { "The gate cannot be decided (U4):" };
        reason.inspect(|reason| output::note(label, reason));
        Ok(exit)
    }

    fn render(&self, site: &Site, report: &Report) -> Result<Vec<u8>> {
        let is_cyclonedx = matches!(self.format, ReportFormat::Cyclonedx | ReportFormat::CyclonedxPb);
        ensure!(is_cyclonedx || self.fragments.is_none(), "--fragments needs --format cyclonedx or cyclonedx-pb");
        let is_binary = matches!(self.format, ReportFormat::CyclonedxPb | ReportFormat::BomIndex);
        let to_terminal = self.destination.output.is_none() && std::io::stdout().is_terminal();
        ensure!(!(is_binary && to_terminal), "this format is binary; name a file with --output");
        Ok(match self.format {
            ReportFormat::Table => output::report::render(report, self.all, site.config.feeds.stale_days).into_bytes(),
            ReportFormat::Json => output::json(report)?,
            ReportFormat::Cyclonedx => self.cyclonedx(report, Encoding::Json, "json")?,
            ReportFormat::CyclonedxPb => self.cyclonedx(report, Encoding::Protobuf, "pb")?,
            ReportFormat::Openvex => output::json(&proofline_vex::write(report))?,
            ReportFormat::Spdx => formats::spdx2(report),
            ReportFormat::Spdx3 => formats::spdx3(report),
            ReportFormat::Sarif => formats::sarif(report),
            ReportFormat::BomIndex => formats::bom_index(report),
        })
    }

    fn cyclonedx(&self, report: &Report, encoding: Encoding, extension: &str) -> Result<Vec<u8>> {
        let Some(directory) = &self.fragments else { return Ok(formats::cyclonedx(report, encoding)) };
        std::fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
        let (image, fragments) = formats::cyclonedx_with_fragments(report, encoding);
        for fragment in fragments {
            let output = Some(directory.join(format!("{}.cdx.{extension}", fragment.layer.hex())));
            Destination { output }.write(&fragment.bytes)?;
        }
        Ok(image)
    }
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
