//! Turns assessed facts into breakdowns of deltas and a verdict, and signs the manifest and the proof root.
//!
//! A released version of the rules never changes: a change is a new module beside [`v1`], and old scores replay under
//! the version that their manifest names.

mod restore;
mod v1;

pub use restore::ScoreRestorer;

use proofline_blobs::Blobs;
use proofline_core::{Fault, Incoming, Processor, StateStore, Step};
use proofline_proof::key_file::KeyFile;
use proofline_proof::keys::SigningKey;
use proofline_proof::{canonical, dsse};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::*;
use proofline_schemas::proof::{DsseEnvelope, Manifest, ProofRoot};
use proofline_schemas::report::FindingCounts;
use proofline_schemas::{BlobHash, Digest, RequestId, ScanId, Timestamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The name of the rules among a manifest's versions.
pub const RULES: &str = "rules";

/// Findings are sent in events of about this size.
const BATCH_BYTES: usize = 128 * 1024;

/// All that one version of the rules makes of an assessment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scored {
    pub manifest: Manifest,
    /// Sorted by key.
    pub findings: Vec<ScoredFinding>,
    pub counts: FindingCounts,
    pub image: ImageResult,
    pub root: ProofRoot,
}

impl Scored {
    pub fn proof_root(&self) -> Digest {
        canonical::digest(&self.root)
    }
}

/// `None` for a version of the rules that this release does not have. `hash` is that of the assessment's JSON.
pub fn score(rules: u32, assessment: &Assessment, hash: BlobHash) -> Option<Scored> {
    match rules {
        1 => Some(v1::score(assessment, hash)),
        _ => None,
    }
}

pub struct ScoreProcessor {
    pub blobs: Blobs,
    pub key: KeyFile,
    /// While the key cannot be read, assessments wait. Otherwise their scores are recorded unsigned.
    pub requires_signature: bool,
}

pub static SCANS: StateStore<ScanId, LastRevision> = StateStore::new("score", "scan/");
/// The requests that have been answered, so that a duplicate of one is not answered again.
static ANSWERED: StateStore<RequestId, ()> = StateStore::new("score", "answered/");

/// A scan's last revision.
#[derive(Default, Serialize, Deserialize)]
pub struct LastRevision {
    sequence: i64,
    pub revision: i32,
    pub proof_root: Digest,
    /// The root of each finding's breakdown, by key.
    pub findings: BTreeMap<String, Digest>,
}

impl Processor for ScoreProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header: Header { context, .. }, body: event } = input.decode::<Assessed>()?;
        if let Some(request) = context.request_id {
            if ANSWERED.contains(step, &request)? && event.asked.is_some() {
                return self.revise(&Context { request_id: None, ..context }, Assessed { asked: None, ..event }, step);
            }
            ANSWERED.put(step, &request, &());
            // The clock is read for this metric alone.
            metrics::histogram!("scanner_scan_latency_seconds").record((Timestamp::now().0 - event.at.0).max(0) as f64);
        }
        self.revise(&context, event, step)
    }
}

impl ScoreProcessor {
    fn revise(&self, context: &Context, event: Assessed, step: &mut Step) -> Result<(), Fault> {
        let scan = context.scan_id.unwrap_or_default();
        let mut last = SCANS.get(step, &scan)?.unwrap_or_default();
        // An interactive assessment may overtake an older one in the bulk lane.
        if event.sequence > last.sequence {
            last.sequence = event.sequence;
            let assessment = self.blobs.get_document(&event.assessment)?;
            let scored = v1::score(&assessment, event.assessment.hash);
            let is_new = scored.proof_root() != last.proof_root;
            if is_new {
                self.publish(context, &event, &assessment, scored, &mut last, step)?;
            }
            SCANS.put(step, &scan, &last);
            if is_new {
                return Ok(());
            }
        }
        if let Some(asked) = event.asked {
            step.emit(context, None, ScoreConfirmed { revision: last.revision, proof_root: last.proof_root, asked })?;
        }
        Ok(())
    }

    /// Emits the findings that changed, then the image's score.
    fn publish(
        &self,
        context: &Context,
        event: &Assessed,
        assessment: &Assessment,
        scored: Scored,
        last: &mut LastRevision,
        step: &mut Step,
    ) -> Result<(), Fault> {
        let revision = last.revision + 1;
        let proof_root = scored.proof_root();
        let Scored { manifest, findings, counts, image, root } = scored;
        let roots = findings.iter().map(|scored| (scored.finding.key.clone(), scored.finding.proof_ref)).collect();
        let roots_before = std::mem::replace(&mut last.findings, roots);
        last.revision = revision;
        last.proof_root = proof_root;
        emit_changed_findings(context, revision, findings, roots_before, step)?;

        let started = std::time::Instant::now();
        let key = self.signing_key()?;
        let signed_manifest = envelope(key.as_ref(), dsse::MANIFEST_TYPE, canonical::to_vec(&manifest));
        let signed_root = envelope(key.as_ref(), dsse::PROOF_ROOT_TYPE, canonical::to_vec(&root));
        metrics::histogram!("scanner_attestation_latency_seconds").record(started.elapsed());
        let subject = &assessment.analysis.subject;
        let scored = ImageScored {
            revision,
            image_digest: subject.image_digest,
            score: root.score,
            verdict: root.verdict,
            proof_root,
            findings: counts,
            result: self.blobs.put_document(&image)?,
            manifest: signed_manifest,
            root: signed_root,
            public_key: key.map(|key| key.public().to_pem()).unwrap_or_default(),
            in_fleet: subject.options.is_standard(),
            created_at: subject.created_at,
            asked: event.asked.clone(),
            at: event.at,
        };
        step.emit(context, image.ledger.last().cloned(), scored)?;
        step.emit(context, None, RootCommitted { revision, proof_root })
    }

    /// `None` if the key cannot be read and scores may be recorded unsigned.
    fn signing_key(&self) -> Result<Option<SigningKey>, Fault> {
        match self.key.load() {
            Ok(key) => Ok(Some(key)),
            Err(error) if self.requires_signature => Err(Fault::Defer(error.to_string())),
            Err(error) => {
                tracing::error!(%error, "the score is recorded unsigned");
                Ok(None)
            }
        }
    }
}

fn envelope(key: Option<&SigningKey>, payload_type: &str, payload: Vec<u8>) -> DsseEnvelope {
    match key {
        Some(key) => dsse::sign(key, payload_type, payload),
        None => dsse::unsigned(payload_type, payload),
    }
}

/// Emits the findings whose root is not the one in `roots_before`, and then the keys of those that are gone.
fn emit_changed_findings(
    context: &Context,
    revision: i32,
    findings: Vec<ScoredFinding>,
    mut roots_before: BTreeMap<String, Digest>,
    step: &mut Step,
) -> Result<(), Fault> {
    let mut batch = Vec::new();
    let mut size = 0;
    for scored in findings {
        if roots_before.remove(&scored.finding.key) == Some(scored.finding.proof_ref) {
            continue;
        }
        size += approximate_size(&scored);
        batch.push(scored);
        if size >= BATCH_BYTES {
            let changed = std::mem::take(&mut batch);
            step.emit(context, None, FindingsScored { revision, changed, removed: Vec::new() })?;
            size = 0;
        }
    }
    if !batch.is_empty() {
        step.emit(context, None, FindingsScored { revision, changed: batch, removed: Vec::new() })?;
    }
    let gone: Vec<String> = roots_before.into_keys().collect();
    for removed in gone.chunks(BATCH_BYTES / 32) {
        step.emit(context, None, FindingsScored { revision, changed: Vec::new(), removed: removed.to_vec() })?;
    }
    Ok(())
}

/// An upper estimate of a finding's size in Avro. Its row repeats little that its breakdown does not cite.
fn approximate_size(scored: &ScoredFinding) -> usize {
    let evidence: usize = scored.ledger.iter().flat_map(|node| &node.evidence_refs).map(String::len).sum();
    2 * evidence
        + 300 * scored.ledger.len()
        + scored.finding.summary.len()
        + 2 * scored.finding.vex.because.len()
        + 24 * scored.finding.aliases.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        assert_eq!(SCANS.stored_key(&ScanId([0xab; 16])), format!("scan/{}", "ab".repeat(16)));
        assert_eq!(ANSWERED.stored_key(&RequestId([0xcd; 16])), format!("answered/{}", "cd".repeat(16)));
    }
}
