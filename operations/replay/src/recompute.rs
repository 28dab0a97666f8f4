//! Matches and scores a revision again from the inputs in the blob store.

use crate::compare::IMAGE;
use anyhow::{Context, Result};
use proofline_blobs::{BlobError, Blobs};
use proofline_core::Fault;
use proofline_languages::LANGUAGES;
use proofline_proof::breakdown::Mismatch;
use proofline_proof::canonical;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{ImageResult, ImageScored};
use proofline_schemas::proof::{Manifest, ProofNode};
use proofline_schemas::{BlobHash, Document};
use proofline_score::Scored;
use proofline_uncertainty::Assessor;
use std::collections::BTreeSet;

const STORED_INPUT: &str = "stored input";
/// The node that cites the assessment.
pub const ASSESSMENT_NODE: &str = "in:assessment";

/// It opens each feed and checks each blob once, however many revisions cite them.
pub struct Recomputer<'a> {
    blobs: &'a Blobs,
    assessor: Assessor,
    intact: BTreeSet<BlobHash>,
}

pub enum Recomputation {
    Done(Box<Recomputed>),
    /// Some stored inputs are gone or changed.
    InputsChanged(Vec<Mismatch>),
}

pub struct Recomputed {
    pub recorded: ImageResult,
    pub assessment: Assessment,
    pub scored: Scored,
    /// Advisories were matched again too, since this release has the matcher that was used.
    pub rematched: bool,
}

impl<'a> Recomputer<'a> {
    pub fn new(blobs: &'a Blobs) -> Self {
        Self { blobs, assessor: Assessor::new(blobs.clone(), LANGUAGES), intact: BTreeSet::new() }
    }

    pub fn recompute(&mut self, scored: &ImageScored, assessed: &Document) -> Result<Recomputation> {
        let mut assessment: Assessment = match self.blobs.get_document(assessed) {
            Ok(assessment) => assessment,
            Err(error) => return Ok(Recomputation::InputsChanged(vec![changed_input(ASSESSMENT_NODE, error)?])),
        };
        let recorded: ImageResult = match self.blobs.get_document(&scored.result) {
            Ok(result) => result,
            Err(error) => return Ok(Recomputation::InputsChanged(vec![changed_input("score", error)?])),
        };
        let changed = self.check_cited_blobs(&recorded.ledger)?;
        if !changed.is_empty() {
            return Ok(Recomputation::InputsChanged(changed));
        }

        let basis = &assessment.basis;
        let rematched =
            basis.assessor == proofline_uncertainty::VERSION && basis.matcher == proofline_advisories::MATCHER_VERSION;
        let mut assessment_hash = assessed.hash;
        if rematched {
            assessment.facts = match self.assessor.assess(&assessment.analysis, basis) {
                Err(Fault::SetAside(cause)) => {
                    let unreadable = Mismatch::new(IMAGE, ASSESSMENT_NODE, STORED_INPUT, "one that can be read", cause);
                    return Ok(Recomputation::InputsChanged(vec![unreadable]));
                }
                facts => facts?,
            };
            assessment_hash = hash_of(&assessment);
        }
        let manifest: Manifest =
            serde_json::from_slice(&scored.manifest.payload.0).context("the manifest cannot be read")?;
        let scored = rescore(&manifest, &assessment, assessment_hash)?;
        Ok(Recomputation::Done(Box::new(Recomputed { recorded, assessment, scored, rematched })))
    }

    fn check_cited_blobs(&mut self, nodes: &[ProofNode]) -> Result<Vec<Mismatch>> {
        let mut changed = Vec::new();
        for node in nodes.iter().filter(|node| node.id != ASSESSMENT_NODE) {
            for blob in node.evidence_refs.iter().filter_map(|reference| cited_blob(reference)) {
                if self.intact.contains(&blob) {
                    continue;
                }
                match self.blobs.check(blob) {
                    Ok(()) => _ = self.intact.insert(blob),
                    Err(error) => changed.push(changed_input(&node.id, error)?),
                }
            }
        }
        Ok(changed)
    }
}

fn cited_blob(reference: &str) -> Option<BlobHash> {
    let start = reference.find("blake3:")?;
    reference[start..].parse().ok()
}

/// A stored input that is gone or changed is a mismatch in the node that cites it. An outage is an error.
fn changed_input(node: &str, error: BlobError) -> Result<Mismatch> {
    match error {
        BlobError::Damaged { expected, actual } => Ok(Mismatch::new(IMAGE, node, STORED_INPUT, expected, actual)),
        BlobError::Missing(expected) => {
            let actual = "nothing; `gc` frees what only expired revisions need";
            Ok(Mismatch::new(IMAGE, node, STORED_INPUT, expected, actual))
        }
        other => Err(other.into()),
    }
}

pub fn hash_of(assessment: &Assessment) -> BlobHash {
    BlobHash::of(&canonical::to_vec(assessment))
}

/// Scores an assessment under the rules that its manifest names.
pub fn rescore(manifest: &Manifest, assessment: &Assessment, assessment_hash: BlobHash) -> Result<Scored> {
    let rules = manifest.versions.get(proofline_score::RULES).copied().unwrap_or_default();
    proofline_score::score(rules, assessment, assessment_hash)
        .with_context(|| format!("it was scored under version {rules} of the rules, which this release lacks; upgrade"))
}
