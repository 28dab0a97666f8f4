//! Asking for a scan, and watching it.

use crate::proofs::RekorState;
use crate::reporter::Reporter;
use crate::reports::ReportFormat;
use proofline_schemas::catalog::{RequestStatus, ScanSummary};
use proofline_schemas::report::Reason;
use proofline_schemas::{Digest, RequestId, ScanId, Seed, Timestamp};
use proofline_text::counted;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// Analysing layers is about this much of a scan's work.
const PERCENT_FOR_LAYERS: u128 = 80;

/// What to scan, and how. Its paths are on the caller's machine.
#[derive(Clone, Default)]
pub struct ScanRequest {
    /// A registry reference or a local source, as `proofline scan` takes it.
    pub image: String,
    pub platform: Option<String>,
    /// In place of the image's ENTRYPOINT and CMD: words, or a JSON array.
    pub entrypoint: Option<String>,
    /// This and the next two count for this scan alone.
    pub vex: Vec<PathBuf>,
    pub policy: Option<PathBuf>,
    pub waivers: Option<PathBuf>,
    pub deterministic: bool,
    pub seed: Option<Seed>,
    pub clock: Option<Timestamp>,
    /// Analyse every layer again.
    pub force: bool,
}

impl ScanRequest {
    /// A scan with no options of its own.
    pub fn of(image: &str) -> Self {
        Self { image: image.to_owned(), ..Self::default() }
    }
}

pub fn parse_seed(text: &str) -> Result<Seed, &'static str> {
    const EXPECTED: &str = "expected 1 to 64 hex digits";
    let digits = text.trim_start_matches("0x");
    if digits.is_empty() {
        return Err(EXPECTED);
    }
    format!("{digits:0>64}").parse().map_err(|_| EXPECTED)
}

/// Whether the text can only mean a scan that exists, and not an image to scan.
pub fn is_scan_id(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit()) || text.starts_with("sha256:")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScanSet {
    /// The scans that had no options of their own.
    Fleet,
    All,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct ScanSubmission {
    /// An image in an allowed registry. With `upload`, only the name to show.
    pub image_ref: Option<String>,
    /// Pins `imageRef`. Alone, it means an image that has been scanned.
    pub digest: Option<Digest>,
    pub upload: Option<Upload>,
    pub platform: Option<String>,
    /// In place of the image's ENTRYPOINT and CMD: words, or a JSON array.
    pub entrypoint: Option<String>,
    /// The text of each VEX document for this scan alone.
    pub vex: Vec<String>,
    /// The text of a policy file for this scan alone.
    pub policy: Option<String>,
    /// The text of a waiver file for this scan alone.
    pub waivers: Option<String>,
    pub deterministic: bool,
    /// Up to 64 hex digits.
    pub seed: Option<String>,
    pub clock: Option<Timestamp>,
    /// Analyse every layer again.
    pub force: bool,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Upload {
    pub upload_id: RequestId,
    #[serde(default)]
    pub kind: UploadKind,
    /// Which image of an archive that holds several.
    #[serde(default)]
    pub tag: Option<String>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum UploadKind {
    /// What `docker save` writes, or an OCI layout in a tar.
    #[default]
    Archive,
    Sbom,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Uploaded {
    pub upload_id: RequestId,
    pub size: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RequestState {
    pub request_id: RequestId,
    pub status: Status,
    /// Known once the image has been resolved.
    pub scan_id: Option<ScanId>,
    pub revision: Option<i32>,
    pub progress: Progress,
    /// Why it failed.
    pub error: Option<String>,
}

impl RequestState {
    pub fn has_ended(&self) -> bool {
        matches!(self.status, Status::Succeeded | Status::Failed)
    }
}

/// How far the analysis has come.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    pub stage: String,
    pub percent: u64,
    pub layers: usize,
    /// The layers that earlier scans had analysed.
    pub reused_layers: usize,
}

impl Progress {
    pub fn of(status: &RequestStatus) -> Self {
        let layers = status.layers.len();
        let done_layers = status.layers.values().filter(|layer| layer.done).count();
        let reused_layers = status.layers.values().filter(|layer| layer.reused).count();
        let stage = if status.graph_built {
            "matching and scoring".to_owned()
        } else if layers == 0 {
            "resolving the image".to_owned()
        } else if done_layers < layers {
            format!("analysing layers, {done_layers} of {layers} done")
        } else {
            "tracing the entrypoint".to_owned()
        };

        let mut all_bytes = 0;
        let mut done_bytes = 0;
        for layer in status.layers.values() {
            all_bytes += u128::from(layer.size);
            if layer.done {
                done_bytes += u128::from(layer.size);
            }
        }
        let percent = PERCENT_FOR_LAYERS * done_bytes / all_bytes.max(1);
        Self { stage, percent: percent as u64, layers, reused_layers }
    }

    /// Says how much of a finished scan was new work.
    pub fn note_layers(&self, reporter: &dyn Reporter) {
        let reused = self.reused_layers;
        let analysed = self.layers.saturating_sub(reused);
        let all = counted(self.layers, "layer");
        reporter.note("Analysed", &format!("{analysed} of {all}; {reused} known from earlier scans"));
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "status", rename_all = "kebab-case", rename_all_fields = "camelCase")]
pub enum ScanState {
    Running {
        scan_id: ScanId,
        progress: Progress,
    },
    Succeeded {
        #[serde(flatten)]
        summary: Box<ScanSummary>,
        reasons: Vec<Reason>,
        artifacts: Vec<Download>,
        /// Where Rekor is set up.
        rekor: Option<Box<RekorState>>,
    },
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Download {
    pub format: ReportFormat,
    pub url: String,
}
