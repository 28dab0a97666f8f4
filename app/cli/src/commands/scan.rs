//! `scan`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::flags::{FormatFlag, ReportFlags, ScanFlags};
use crate::terminal::note;
use anyhow::{Context as _, Result};
use proofline_api::MissingFeeds;
use proofline_api::scans::ScanRequest;
use proofline_schemas::RequestId;
use proofline_service::reports::pretty_json;
use std::path::Path;

const TRIVY_IGNORE_FILE: &str = ".trivyignore";

/// Scan an image and print its report
#[derive(clap::Parser)]
pub struct Scan {
    #[command(flatten)]
    request: ScanFlags,
    /// Queue the scan, print the request's id and return
    #[arg(long, conflicts_with = "fail_on")]
    no_wait: bool,
    /// Gate only on the findings that this earlier scan, or image, does not have
    #[arg(long, value_name = "SCAN", conflicts_with = "no_wait")]
    baseline: Option<String>,
    #[command(flatten)]
    report: ReportFlags,
}

impl Command for Scan {
    fn run(self, context: &Context) -> Result<Exit> {
        let service = context.service()?;
        let mut request = ScanRequest::from(self.request);
        if request.waivers.is_none() && Path::new(TRIVY_IGNORE_FILE).is_file() {
            note("Using", &format!("./{TRIVY_IGNORE_FILE}"));
            request.waivers = Some(TRIVY_IGNORE_FILE.into());
        }
        if self.no_wait {
            print_request_id(service.queue_scan(&request)?, &self.report)?;
            return Ok(Exit::Done);
        }
        // The baseline is read first, since it may go by the same name as the image.
        let baseline = match &self.baseline {
            Some(scan) => Some(service.report_of(scan).context("--baseline")?),
            None => None,
        };
        let revision = service.scan(&request, MissingFeeds::Download)?;
        self.report.print_and_gate(&*revision, baseline.as_ref(), context.config()?)
    }
}

fn print_request_id(id: RequestId, flags: &ReportFlags) -> Result<()> {
    let bytes = match flags.format {
        FormatFlag::Json => pretty_json(&serde_json::json!({"requestId": id}))?,
        _ => format!("{id}\n").into_bytes(),
    };
    flags.destination.write(&bytes)
}
