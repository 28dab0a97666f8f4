//! What an image's entrypoint runs: the entry trace, the path to one function, or the class of every function.

use crate::instance::Instance;
use crate::revision::Revision;
use crate::{lookup, scan};
use anyhow::Result;
use proofline_api::MissingFeeds;
use proofline_api::scans::ScanRequest;
use proofline_callgraph::Lookup;
use proofline_languages::LANGUAGES;
use proofline_native::richgraph;
use proofline_schemas::callgraph::{FileFunctions, Witness};
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::reach::{Closure, ReachReason, Reachability};
use proofline_schemas::richgraph::RichGraph;
use proofline_uncertainty::{Classifier, describe};
use serde::Serialize;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SinkAnswer {
    pub sink: String,
    pub class: Reachability,
    pub reason: ReachReason,
    pub detail: String,
    /// The files that name the function.
    pub files: Vec<String>,
    pub open_doors: Vec<String>,
    /// A proof for `reachable`; otherwise a chain of callers that may exist.
    pub path: Option<Witness>,
    pub transcript: Option<String>,
    pub snippet: Option<String>,
    pub subgraph: Option<RichGraph>,
}

/// The files that the entrypoint loads or may load, and the class of each of their functions.
pub struct LoadedCode {
    pub closure: Closure,
    pub files: Vec<FileFunctions>,
}

/// The scan whose id the request's image is, or else a new scan of that image.
pub fn find_or_scan<'a>(instance: &'a Instance, request: &ScanRequest) -> Result<Revision<'a>> {
    let text = &request.image;
    let is_id = text.bytes().all(|byte| byte.is_ascii_hexdigit()) && !std::path::Path::new(text).exists();
    if is_id { lookup::find_revision(instance, text, None) } else { scan::scan(instance, request, MissingFeeds::Leave) }
}

/// It uses the evidence that is in force now, and not that of the revision.
fn classifier<'a>(
    revision: &Revision<'a>,
    image: &'a AssembledImage,
    evidence: &'a [EvidenceRef],
) -> Result<Classifier<'a>> {
    Ok(Classifier::new(image, revision.scan.image_digest, evidence, revision.blobs(), LANGUAGES)?)
}

pub fn loaded_code(revision: &Revision) -> Result<LoadedCode> {
    let image = revision.assembled_image()?;
    let evidence = revision.catalog.evidence()?;
    let files = classifier(revision, &image, &evidence)?.calls()?.functions(LANGUAGES);
    Ok(LoadedCode { closure: image.closure, files })
}

/// The shortest path to a function, or why there is none.
pub fn path_to(revision: &Revision, sink: &str) -> Result<SinkAnswer> {
    let image = revision.assembled_image()?;
    let evidence = revision.catalog.evidence()?;
    let mut classifier = classifier(revision, &image, &evidence)?;
    let Lookup { judgement, files } = classifier.calls()?.find(LANGUAGES, sink);

    let mut reason = judgement.reason;
    let mut detail = describe(&judgement);
    if reason == ReachReason::SinkNotLocated && files.is_empty() {
        detail = format!(
            "no file that the entrypoint loads names {sink}. It may be in a library that is not loaded, or be stripped or inlined: \
             `proofline evidence add symbols FILE` adds the names of a debug file"
        );
    }
    // A proven path holds whatever else is not known.
    if reason != ReachReason::Path
        && let Some(gap) = image.closure.analysis_gap()
    {
        reason = gap.reason;
        detail = gap.detail;
    }

    let path = judgement.witness.map(|witness| classifier.with_purls(witness));
    let proof = if reason == ReachReason::Path { path.as_ref() } else { None };
    let call_graph = classifier.calls()?;
    Ok(SinkAnswer {
        sink: sink.to_owned(),
        class: reason.class(),
        reason,
        detail,
        files,
        open_doors: image.closure.open_doors.clone(),
        transcript: proof.map(Witness::transcript),
        snippet: proof.map(Witness::snippet),
        subgraph: path.as_ref().and_then(|path| richgraph::of_witness(call_graph, path)),
        path,
    })
}
