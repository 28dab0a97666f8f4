//! How `scan` and `score show` print a report and gate on it.

use crate::Exit;
use crate::gate::{self, Ignore, Threshold};
use crate::output::{self, Destination};
use crate::revision::Revision;
use anyhow::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ReportFormat {
    Table,
    Json,
    Openvex,
}

#[derive(clap::Args)]
pub struct ReportOptions {
    #[arg(short, long, value_enum, default_value = "table", ignore_case = true)]
    pub format: ReportFormat,
    #[command(flatten)]
    pub destination: Destination,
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
    pub fn print(&self, revision: &Revision) -> Result<Exit> {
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
        let bytes = match self.format {
            ReportFormat::Table => output::report::render(&report, self.all).into_bytes(),
            ReportFormat::Json => output::json(&report)?,
            ReportFormat::Openvex => output::json(&proofline_vex::write(&report))?,
        };
        self.destination.write(&bytes)?;

        let Some(threshold) = self.fail_on else { return Ok(Exit::Done) };
        let (exit, reason) = gate::judge(&report, threshold, &revision.assessment()?.basis.policy);
        let label = if exit == Exit::Failed { "The gate failed:" } else { "The gate cannot be decided (U4):" };
        reason.inspect(|reason| output::note(label, reason));
        Ok(exit)
    }
}
