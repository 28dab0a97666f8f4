//! A scan in other formats: at once, or stored and signed.

use crate::call::{Call, Document, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use proofline_api::access::Scope;
use proofline_api::exports::{Artifact, ExportRequest, Exported, ReportRequest, SignedReport};
use proofline_api::protocol::{BYTES, HTML, JSON};
use proofline_api::reports::{ReportFormat, View};
use proofline_service::Revision;
use proofline_service::exports::{self, Export};
use schemars::JsonSchema;
use serde::Deserialize;

const CYCLONEDX: &str = "application/vnd.cyclonedx+json";
const SPDX: &str = "application/spdx+json";
const SARIF: &str = "application/sarif+json";
const MEDIA_TYPES: &[&str] = &[JSON, HTML, CYCLONEDX, SPDX, SARIF, BYTES];

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("exports_sbom", "sboms/{imageDigest}", Scope::Export, sbom)
            .summary("An SBOM, or the scan in another format")
            .serves(MEDIA_TYPES),
        Route::post("exports_export", "exports", Scope::Export, export).summary("Store an export, signed if asked"),
        Route::post("exports_report", "reports", Scope::Export, signed_report).summary("Store a signed report"),
        Route::get("exports_meta", "catalog/artifacts/{artifactId}", Scope::Read, describe)
            .summary("What is known of a stored export"),
        Route::get("exports_content", "catalog/artifacts/{artifactId}/content", Scope::Export, content)
            .summary("Its bytes")
            .serves(MEDIA_TYPES),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct SbomQuery {
    /// `cdx-json` by default.
    format: Option<ReportFormat>,
    view: Option<View>,
    revision: Option<i32>,
}

fn sbom(call: &Call, query: SbomQuery) -> Answer<Reply<()>> {
    let revision = call.revision(call.parameter("imageDigest"), query.revision)?;
    let format = query.format.unwrap_or(ReportFormat::Cyclonedx);
    let bytes = exports::render(&revision, format, query.view.unwrap_or_default())?;
    download(format, &revision.scan.image, bytes)
}

fn export(call: &Call, _: NoQuery, Document(asked): Document<ExportRequest>) -> Answer<Reply<Exported>> {
    let revision = call.revision(&asked.image_digest, None)?;
    Reply::json(&store(call, &revision, Export { format: asked.format, view: asked.view, is_signed: asked.attest })?)
}

fn signed_report(call: &Call, _: NoQuery, Document(asked): Document<ReportRequest>) -> Answer<Reply<SignedReport>> {
    let scan = call.scan(&asked.image_digest)?;
    let Some(revision) = exports::last_revision_under(&call.instance, &scan, asked.policy_revision)? else {
        return Err(Problem::conflict(
            "no revision of the scan was scored under that policy; a manifest's policyHash names its own",
        ));
    };
    let export = Export { format: ReportFormat::Json, view: View::Inventory, is_signed: true };
    let exported = store(call, &revision, export)?;
    Reply::json(&SignedReport { report_id: exported.artifact.artifact_id, exported })
}

fn store(call: &Call, revision: &Revision, export: Export) -> Answer<Exported> {
    call.subject.set(Some(format!("{} of the scan {}", export.format, revision.scan.scan_id)));
    Ok(exports::store(revision, export)?)
}

fn describe(call: &Call, _: NoQuery) -> Answer<Reply<Artifact>> {
    Reply::json(&artifact_in_path(call)?)
}

fn content(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    let artifact = artifact_in_path(call)?;
    download(artifact.format, &artifact.artifact_id.hex()[..12], exports::content(&call.instance, &artifact)?)
}

fn artifact_in_path(call: &Call) -> Answer<Artifact> {
    let text = call.parameter("artifactId");
    let absent = || Problem::not_found(format!("there is no artifact {text:?}"));
    let id = text.parse().map_err(|_| absent())?;
    exports::find(&call.instance, id)?.ok_or_else(absent)
}

/// The file is called after the last part of `name`.
fn download(format: ReportFormat, name: &str, bytes: Vec<u8>) -> Answer<Reply<()>> {
    let (media_type, extension) = match format {
        ReportFormat::Json => (JSON, "json"),
        ReportFormat::Html => (HTML, "html"),
        ReportFormat::Openvex => (JSON, "openvex.json"),
        ReportFormat::Cyclonedx => (CYCLONEDX, "cdx.json"),
        ReportFormat::CyclonedxPb => (BYTES, "cdx.pb"),
        ReportFormat::Spdx => (SPDX, "spdx.json"),
        ReportFormat::Spdx3 => (JSON, "spdx3.json"),
        ReportFormat::Sarif => (SARIF, "sarif"),
        ReportFormat::BomIndex => (BYTES, "bom-index"),
    };
    let stem = name.rsplit('/').next().unwrap_or(name);
    Reply::other(media_type, bytes).saved_as(&format!("{stem}.{extension}"))
}
