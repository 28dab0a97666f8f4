//! A scan in other formats: at once, or stored and signed.

use crate::commands::audit::{Submitter, signing, standing::RekorStanding};

use crate::commands::report_options::{ReportFormat, View};
use crate::revision::Revision;
use crate::serve::artifacts::{self, Artifact};
use crate::serve::http::{Answer, Call, Document, NoQuery, Problem, Reply};
use crate::serve::page;
use proofline_audit::attestation::{Attestation, Subject, statement};
use proofline_proof::canonical;
use proofline_schemas::proof::Manifest;
use proofline_schemas::{Digest, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

const EXPORT_PREDICATE: &str = "urn:proofline:export:v1";
pub const HTML: &str = "text/html; charset=utf-8";
const JSON: &str = "application/json";
const CYCLONEDX: &str = "application/vnd.cyclonedx+json";
const SPDX: &str = "application/spdx+json";
const SARIF: &str = "application/sarif+json";
const BYTES: &str = "application/octet-stream";
pub const MEDIA_TYPES: &[&str] = &[JSON, HTML, CYCLONEDX, SPDX, SARIF, BYTES];

pub const FORMATS: [ReportFormat; 9] = {
    use ReportFormat::*;
    [Json, Html, Cyclonedx, CyclonedxPb, Spdx, Spdx3, Sarif, Openvex, BomIndex]
};

fn download(format: ReportFormat, name: &str, bytes: Vec<u8>) -> Answer<Reply<()>> {
    let (media_type, extension) = match format {
        ReportFormat::Table | ReportFormat::Json => (JSON, "json"),
        ReportFormat::Html => (HTML, "html"),
        ReportFormat::Openvex => (JSON, "openvex.json"),
        ReportFormat::Cyclonedx => (CYCLONEDX, "cdx.json"),
        ReportFormat::CyclonedxPb => (BYTES, "cdx.pb"),
        ReportFormat::Spdx => (SPDX, "spdx.json"),
        ReportFormat::Spdx3 => (JSON, "spdx3.json"),
        ReportFormat::Sarif => (SARIF, "sarif"),
        ReportFormat::BomIndex => (BYTES, "bom-index"),
    };
    Reply::other(media_type, bytes).saved_as(&format!("{}.{extension}", name.rsplit('/').next().unwrap_or(name)))
}

fn render(revision: &Revision, format: ReportFormat, view: View) -> Answer<Vec<u8>> {
    let mut report = revision.report()?;
    view.apply(&mut report);
    Ok(format.encode(&report, || page::render(revision, &report))?)
}

#[derive(Deserialize, JsonSchema)]
pub struct SbomQuery {
    /// `cdx-json` by default.
    format: Option<ReportFormat>,
    view: Option<View>,
    revision: Option<i32>,
}

pub fn sbom(call: &Call, SbomQuery { format, view, revision }: SbomQuery) -> Answer<Reply<()>> {
    let (revision, format) =
        (call.revision(call.parameter("imageDigest"), revision)?, format.unwrap_or(ReportFormat::Cyclonedx));
    download(format, &revision.scan.image, render(&revision, format, view.unwrap_or_default())?)
}

fn store(call: &Call, revision: &Revision, format: ReportFormat, view: View, is_signed: bool) -> Answer<Exported> {
    let (Revision { scan, scored, .. }, content) = (revision, render(revision, format, view)?);
    let sha256 = Digest::of(&content);
    let artifact_id = canonical::digest(&(scan.scan_id, scored.revision, format, view, is_signed, sha256));
    call.subject.set(Some(format!("{format} of the scan {}", scan.scan_id)));
    if let Some(known) = Artifact::find(&call.site, artifact_id)? {
        return logged(call, known, content);
    }
    let predicate = json!({"imageDigest": scan.image_digest, "scanId": scan.scan_id, "proofRoot": scored.proof_root, "format": format, "view": view});
    let mut attestation =
        is_signed.then(|| statement(vec![Subject::of(&format.to_string(), &content)], EXPORT_PREDICATE, predicate));
    attestation.as_mut().map(|envelope| signing::sign(&call.site, vec![envelope])).transpose()?;
    let artifact = Artifact {
        schema: artifacts::SCHEMA.into(),
        artifact_id,
        scan_id: scan.scan_id,
        revision: scored.revision,
        image_digest: scan.image_digest,
        format,
        view,
        size: content.len(),
        sha256,
        created_at: Timestamp::now(),
        attestation,
    };
    artifact.save(&call.site, &content)?;
    logged(call, artifact, content)
}

#[derive(Serialize, JsonSchema)]
pub struct Exported {
    #[serde(flatten)]
    artifact: Artifact,
    /// Where it is signed and Rekor is set up.
    #[serde(skip_serializing_if = "Option::is_none")]
    rekor: Option<RekorStanding>,
}

fn logged(call: &Call, artifact: Artifact, content: Vec<u8>) -> Answer<Exported> {
    let attestation = artifact.attestation.clone().map(|envelope| Attestation {
        name: "export".into(),
        document: content.into(),
        media_type: BYTES,
        predicate_type: EXPORT_PREDICATE,
        envelope,
    });
    let submitter = Submitter {
        subject: artifact.image_digest,
        content: artifact.artifact_id.to_string(),
        at: artifact.created_at,
    };
    Ok(Exported { rekor: submitter.submit(&call.site, attestation.as_slice())?.pop(), artifact })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ExportRequest {
    /// Or anything else that names a scan.
    image_digest: String,
    format: ReportFormat,
    #[serde(default)]
    view: View,
    #[serde(default)]
    attest: bool,
}

pub fn export(call: &Call, _: NoQuery, Document(asked): Document<ExportRequest>) -> Answer<Reply<Exported>> {
    Reply::json(&store(call, &call.revision(&asked.image_digest, None)?, asked.format, asked.view, asked.attest)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ReportRequest {
    /// Or anything else that names a scan.
    image_digest: String,
    /// A policy's hash. The report is then of the last revision that was scored under it.
    policy_revision: Option<Digest>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SignedReport {
    /// The same as `artifactId`.
    report_id: Digest,
    #[serde(flatten)]
    exported: Exported,
}

pub fn report(call: &Call, _: NoQuery, Document(asked): Document<ReportRequest>) -> Answer<Reply<SignedReport>> {
    let scan = call.scan(&asked.image_digest)?;
    for number in (1..=scan.revision).rev() {
        let revision = call.revision_of(scan.clone(), Some(number))?;
        let manifest: Manifest = serde_json::from_slice(&revision.scored.manifest.payload.0)?;
        if asked.policy_revision.is_none_or(|hash| hash == manifest.policy_hash) {
            let exported = store(call, &revision, ReportFormat::Json, View::Inventory, true)?;
            return Reply::json(&SignedReport { report_id: exported.artifact.artifact_id, exported });
        }
    }
    Err(Problem::conflict(
        "no revision of the scan was scored under that policy; a manifest's policyHash names its own",
    ))
}

fn named(call: &Call) -> Answer<Artifact> {
    let id = call.parameter("artifactId");
    let found = id.parse().ok().map(|id| Artifact::find(&call.site, id)).transpose()?;
    found.flatten().ok_or_else(|| Problem::not_found(format!("there is no artifact {id:?}")))
}

pub fn meta(call: &Call, _: NoQuery) -> Answer<Reply<Artifact>> {
    Reply::json(&named(call)?)
}

pub fn content(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    let artifact = named(call)?;
    download(artifact.format, &artifact.artifact_id.hex()[..12], artifact.content(&call.site)?)
}
