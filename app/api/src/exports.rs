//! Exports and reports that are stored to be fetched later.

use crate::proofs::RekorState;
use crate::reports::{ReportFormat, View};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Digest, ScanId, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ExportRequest {
    /// Or anything else that names a scan.
    pub image_digest: String,
    pub format: ReportFormat,
    #[serde(default)]
    pub view: View,
    #[serde(default)]
    pub attest: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ReportRequest {
    /// Or anything else that names a scan.
    pub image_digest: String,
    /// A policy's hash. The report is then of the last revision that was scored under it.
    pub policy_revision: Option<Digest>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Artifact {
    pub schema: String,
    /// It follows from what was asked for, so asking again makes no second one.
    pub artifact_id: Digest,
    pub scan_id: ScanId,
    pub revision: i32,
    pub image_digest: Digest,
    pub format: ReportFormat,
    pub view: View,
    pub size: usize,
    pub sha256: Digest,
    pub created_at: Timestamp,
    /// A signed in-toto statement about the bytes, which cites the scan's proof root.
    pub attestation: Option<DsseEnvelope>,
}

#[derive(Serialize, JsonSchema)]
pub struct Exported {
    #[serde(flatten)]
    pub artifact: Artifact,
    /// Where it is signed and Rekor is set up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rekor: Option<RekorState>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SignedReport {
    /// The same as `artifactId`.
    pub report_id: Digest,
    #[serde(flatten)]
    pub exported: Exported,
}
