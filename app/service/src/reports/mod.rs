//! A scan's report: narrowed as a user asks, encoded in each format, or compared with another.

mod saved_page;

pub use saved_page::saved_page;

use anyhow::Result;
use proofline_api::reports::{Ignore, ReportFormat, View};
use proofline_api::scans::ScanRequest;
use proofline_api::{MissingFeeds, Service};
use proofline_formats::{self as formats, Encoding};
use proofline_schemas::events::SourceKind;
use proofline_schemas::report::Report;
use serde::Serialize;

pub fn apply_view(report: &mut Report, view: View) {
    if view == View::Usage {
        formats::keep_used(report);
    }
}

pub fn narrow(mut report: Report, view: View, ignore: Ignore) -> Report {
    report.findings.retain(|finding| ignore.keeps(finding));
    apply_view(&mut report, view);
    report
}

/// Indented, with a line end after it.
pub fn pretty_json(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = serde_json::to_vec_pretty(value)?;
    bytes.push(b'\n');
    Ok(bytes)
}

/// `saved_page` makes the HTML, which holds more than the report does.
pub fn encode(report: &Report, format: ReportFormat, saved_page: &dyn Fn() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
    Ok(match format {
        ReportFormat::Json => pretty_json(report)?,
        ReportFormat::Html => saved_page()?,
        ReportFormat::Cyclonedx => formats::cyclonedx(report, Encoding::Json),
        ReportFormat::CyclonedxPb => formats::cyclonedx(report, Encoding::Protobuf),
        ReportFormat::Openvex => pretty_json(&proofline_vex::write(report))?,
        ReportFormat::Spdx => formats::spdx2(report),
        ReportFormat::Spdx3 => formats::spdx3(report),
        ReportFormat::Sarif => formats::sarif(report),
        ReportFormat::BomIndex => formats::bom_index(report),
    })
}

/// The report in JSON, with what its revision still lacks. A report follows from its revision alone, so what changes
/// with time stands beside it.
pub fn json_with_unattested(report: &Report, unattested: &[String]) -> Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Unattested<'a> {
        #[serde(flatten)]
        report: &'a Report,
        unattested: &'a [String],
    }
    pretty_json(&Unattested { report, unattested })
}

/// One side of a diff. A local image is scanned again, since it may have changed under its name.
pub fn for_diff(service: &dyn Service, scan_or_image: &str, view: View) -> Result<Report> {
    let source = proofline_image::parse_reference(scan_or_image);
    let is_local = source.is_ok_and(|source| source.kind != SourceKind::Registry);
    let mut report = if is_local {
        service.scan(&ScanRequest::of(scan_or_image), MissingFeeds::Leave)?.report()?
    } else {
        service.report_of(scan_or_image)?
    };
    apply_view(&mut report, view);
    Ok(report)
}

/// An in-toto statement with an SPDX predicate, as BuildKit expects of an SBOM generator.
pub fn buildkit_statement(report: &Report) -> Result<Vec<u8>> {
    let predicate: serde_json::Value = serde_json::from_slice(&formats::spdx2(report))?;
    pretty_json(&serde_json::json!({
        "_type": "https://in-toto.io/Statement/v0.1",
        "predicateType": "https://spdx.dev/Document",
        // BuildKit fills this in, once it knows the image's digest.
        "subject": [],
        "predicate": predicate,
    }))
}
