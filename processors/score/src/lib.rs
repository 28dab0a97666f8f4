//! Turns assessed facts into ledgers of deltas and a verdict, and signs the manifest and the proof root.
//!
//! A released version of the rules never changes: a change is a new module beside [`v1`], and old scores replay under
//! the version that their manifest names.

mod recall;
mod v1;

pub use recall::Recollection;

use proofline_blobs::Blobs;
use proofline_core::{Fault, Incoming, Processor, Step};
use proofline_proof::key_file::KeyFile;
use proofline_proof::{canonical, dsse};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::*;
use proofline_schemas::proof::{Manifest, ProofRoot};
use proofline_schemas::report::FindingCounts;
use proofline_schemas::{BlobHash, Digest, RequestId, Timestamp};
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
    (rules == 1).then(|| v1::score(assessment, hash))
}

pub struct Scorer {
    pub blobs: Blobs,
    pub key: KeyFile,
    /// While the key cannot be read, assessments wait. Otherwise their scores are recorded unsigned.
    pub requires_signature: bool,
}

/// The state keys of [`Last`], before the scan's id.
pub const SCAN_PREFIX: &str = "scan/";

/// A scan's last revision.
#[derive(Default, Serialize, Deserialize)]
pub struct Last {
    sequence: i64,
    pub revision: i32,
    pub proof_root: Digest,
    /// The root of each finding's ledger, by key.
    pub findings: BTreeMap<String, Digest>,
}

fn scan_key(context: &Context) -> String {
    format!("{SCAN_PREFIX}{}", context.scan_id.unwrap_or_default())
}

fn answered_key(request: RequestId) -> String {
    format!("answered/{request}")
}

impl Processor for Scorer {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header: Header { context, .. }, body: event } = input.decode::<Assessed>()?;
        if let Some(request) = context.request_id {
            let answered = answered_key(request);
            if step.get::<()>(&answered)?.is_some() && event.asked.is_some() {
                return self.revise(&Context { request_id: None, ..context }, Assessed { asked: None, ..event }, step);
            }
            step.put(answered, &());
            // The clock is read for this metric alone.
            metrics::histogram!("scanner_scan_latency_seconds").record((Timestamp::now().0 - event.at.0).max(0) as f64);
        }
        self.revise(&context, event, step)
    }
}

impl Scorer {
    fn revise(&self, context: &Context, event: Assessed, step: &mut Step) -> Result<(), Fault> {
        let key = scan_key(context);
        let mut last: Last = step.get(&key)?.unwrap_or_default();
        // An interactive assessment may overtake an older one in the bulk lane.
        if event.sequence > last.sequence {
            last.sequence = event.sequence;
            let assessment = self.blobs.get_document(&event.assessment)?;
            let scored = v1::score(&assessment, event.assessment.hash);
            let is_new = scored.proof_root() != last.proof_root;
            if is_new {
                self.publish(context, &event, &assessment, scored, &mut last, step)?;
            }
            step.put(key, &last);
            if is_new {
                return Ok(());
            }
        }
        let Last { revision, proof_root, .. } = last;
        event.asked.map_or(Ok(()), |asked| step.emit(context, None, ScoreConfirmed { revision, proof_root, asked }))
    }

    /// Emits the findings that changed, then the image's score.
    fn publish(
        &self,
        context: &Context,
        event: &Assessed,
        assessment: &Assessment,
        scored: Scored,
        last: &mut Last,
        step: &mut Step,
    ) -> Result<(), Fault> {
        (last.revision, last.proof_root) = (last.revision + 1, scored.proof_root());
        let (revision, proof_root) = (last.revision, last.proof_root);
        let Scored { manifest, findings, counts, image, root } = scored;
        let roots = findings.iter().map(|scored| (scored.finding.key.clone(), scored.finding.proof_ref)).collect();
        let mut before = std::mem::replace(&mut last.findings, roots);

        let (mut batch, mut size) = (Vec::new(), 0);
        for scored in findings {
            if before.remove(&scored.finding.key) == Some(scored.finding.proof_ref) {
                continue;
            }
            size += approximate_size(&scored);
            batch.push(scored);
            if size >= BATCH_BYTES {
                step.emit(
                    context,
                    None,
                    FindingsScored { revision, changed: std::mem::take(&mut batch), removed: Vec::new() },
                )?;
                size = 0;
            }
        }
        if !batch.is_empty() {
            step.emit(context, None, FindingsScored { revision, changed: batch, removed: Vec::new() })?;
        }
        for removed in before.into_keys().collect::<Vec<_>>().chunks(BATCH_BYTES / 32) {
            step.emit(context, None, FindingsScored { revision, changed: Vec::new(), removed: removed.to_vec() })?;
        }

        let started = std::time::Instant::now();
        let key = match self.key.load() {
            Err(error) if self.requires_signature => return Err(Fault::Defer(error.to_string())),
            key => key.inspect_err(|error| tracing::error!(%error, "the score is recorded unsigned")).ok(),
        };
        let envelopes =
            [(dsse::MANIFEST_TYPE, canonical::to_vec(&manifest)), (dsse::PROOF_ROOT_TYPE, canonical::to_vec(&root))];
        let [signed_manifest, signed_root] = envelopes.map(|(kind, payload)| match &key {
            Some(key) => dsse::sign(key, kind, payload),
            None => dsse::unsigned(kind, payload),
        });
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
}

/// An upper estimate of a finding's size in Avro. Its row repeats little that its ledger does not cite.
fn approximate_size(scored: &ScoredFinding) -> usize {
    let evidence: usize = scored.ledger.iter().flat_map(|node| &node.evidence_refs).map(String::len).sum();
    2 * evidence
        + 300 * scored.ledger.len()
        + scored.finding.summary.len()
        + 2 * scored.finding.vex.because.len()
        + 24 * scored.finding.aliases.len()
}
