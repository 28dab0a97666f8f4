//! Computes a revision again from its recorded inputs, and compares every node with the record.

pub mod chain;
pub mod cursors;
pub mod deep;
mod live_state;
pub mod rebuild;
pub mod recall;
pub mod snapshot;

use crate::revision::Revision;
use anyhow::{Context, Result};
use proofline_audit::Contents;
use proofline_blobs::{BlobError, Blobs};
use proofline_core::Fault;
use proofline_proof::keys::PublicKey;
use proofline_proof::ledger::{Mismatch, first_difference};
use proofline_proof::merkle::Leaf;
use proofline_proof::{canonical, dsse};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{ImageResult, ImageScored, ScoredFinding};
use proofline_schemas::proof::{DsseEnvelope, Manifest, ProofNode};
use proofline_schemas::{BlobHash, Digest, Document, ScanId, Score};
use proofline_score::Scored;
use proofline_uncertainty::Assessor;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const IMAGE: &str = "image";
const STORED_INPUT: &str = "stored input";

#[derive(Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub scan_id: ScanId,
    pub revision: i32,
    pub matches: bool,
    /// As recorded.
    pub proof_root: Digest,
    pub score: Score,
    /// False for a score that was recorded while the key could not be read.
    pub signed: bool,
    pub nodes_compared: usize,
    /// Advisories were matched again too. That needs the matcher that the manifest names; scoring rules are always kept.
    pub rematched: bool,
    /// The image was analysed again too.
    pub reanalysed: bool,
    pub mismatches: Vec<Mismatch>,
}

impl Outcome {
    fn new(
        leaf: Leaf,
        score: Score,
        root: &DsseEnvelope,
        (mismatches, nodes_compared): (Vec<Mismatch>, usize),
    ) -> Self {
        let (Leaf { proof_root, revision, scan_id }, signed) = (leaf, !root.signatures.is_empty());
        let (matches, rematched, reanalysed) = (mismatches.is_empty(), false, false);
        Self {
            scan_id,
            revision,
            matches,
            proof_root,
            score,
            signed,
            nodes_compared,
            rematched,
            reanalysed,
            mismatches,
        }
    }

    /// Takes in the result of a [`deep`] replay.
    pub fn add_analysis(&mut self, difference: Option<Mismatch>) {
        self.mismatches.extend(difference);
        (self.reanalysed, self.matches) = (true, self.mismatches.is_empty());
    }
}

/// A stored input that is gone or changed is a mismatch in the node that cites it. An outage is an error.
fn changed_input(node: &str, error: BlobError) -> Result<Mismatch> {
    match error {
        BlobError::Damaged { expected, actual } => Ok(Mismatch::new(IMAGE, node, STORED_INPUT, expected, actual)),
        BlobError::Missing(expected) => Ok(Mismatch::new(
            IMAGE,
            node,
            STORED_INPUT,
            expected,
            "nothing; `gc` frees what only expired revisions need",
        )),
        other => Err(other.into()),
    }
}

fn cited_blobs(node: &ProofNode) -> impl Iterator<Item = BlobHash> {
    node.evidence_refs.iter().filter_map(|reference| reference[reference.find("blake3:")?..].parse().ok())
}

/// Computes revisions from the blob store. It opens each feed and checks each blob once, however many cite them.
struct Replayer<'a> {
    blobs: &'a Blobs,
    assessor: Assessor,
    intact: BTreeSet<BlobHash>,
}

struct Recomputed {
    recorded: ImageResult,
    assessment: Assessment,
    scored: Scored,
    rematched: bool,
}

impl<'a> Replayer<'a> {
    fn new(blobs: &'a Blobs) -> Self {
        Self { blobs, assessor: Assessor::new(blobs.clone(), crate::pipeline::LANGUAGES), intact: BTreeSet::new() }
    }

    /// The inner error has the stored inputs that are gone or changed.
    fn recompute(&mut self, scored: &ImageScored, assessed: &Document) -> Result<Result<Recomputed, Vec<Mismatch>>> {
        let (mut assessment, recorded): (Assessment, ImageResult) =
            match (self.blobs.get_document(assessed), self.blobs.get_document(&scored.result)) {
                (Ok(assessment), Ok(result)) => (assessment, result),
                (Err(error), _) => return Ok(Err(vec![changed_input("in:assessment", error)?])),
                (_, Err(error)) => return Ok(Err(vec![changed_input("score", error)?])),
            };
        let mut changed = Vec::new();
        for node in recorded.ledger.iter().filter(|node| node.id != "in:assessment") {
            for blob in cited_blobs(node) {
                match self.intact.contains(&blob).then_some(()).map_or_else(|| self.blobs.check(blob), Ok) {
                    Ok(()) => _ = self.intact.insert(blob),
                    Err(error) => changed.push(changed_input(&node.id, error)?),
                }
            }
        }
        if !changed.is_empty() {
            return Ok(Err(changed));
        }

        let (basis, mut hash) = (&assessment.basis, assessed.hash);
        let rematched =
            (basis.assessor, basis.matcher) == (proofline_uncertainty::VERSION, proofline_advisories::MATCHER_VERSION);
        if rematched {
            assessment.facts = match self.assessor.assess(&assessment.analysis, basis) {
                Err(Fault::SetAside(cause)) => {
                    return Ok(Err(vec![Mismatch::new(
                        IMAGE,
                        "in:assessment",
                        STORED_INPUT,
                        "one that can be read",
                        cause,
                    )]));
                }
                facts => facts?,
            };
            hash = BlobHash::of(&canonical::to_vec(&assessment));
        }
        let manifest: Manifest =
            serde_json::from_slice(&scored.manifest.payload.0).context("the manifest cannot be read")?;
        Ok(Ok(Recomputed { scored: rescore(&manifest, &assessment, hash)?, recorded, assessment, rematched }))
    }
}

pub fn replay(revision: &Revision) -> Result<Outcome> {
    let Revision { scan, scored, catalog, .. } = revision;
    let outcome = |found| Outcome::new(revision_leaf(revision), scored.score, &scored.root, found);
    let again = match Replayer::new(revision.blobs).recompute(scored, &revision.assessment_document()?)? {
        Ok(again) => again,
        Err(changed) => return Ok(outcome((changed, 0))),
    };
    let (mut mismatches, nodes) =
        differences(&catalog.recorded_findings(scan, scored.revision)?, &again.recorded, &again.scored);
    if mismatches.is_empty() {
        mismatches = signed_differences(scored, &again.scored);
    }
    Ok(Outcome { rematched: again.rematched, ..outcome((mismatches, nodes)) })
}

/// What the ledger holds of a revision.
pub fn revision_leaf(Revision { scan, scored, .. }: &Revision) -> Leaf {
    Leaf { proof_root: scored.proof_root, revision: scored.revision, scan_id: scan.scan_id }
}

/// Scores a verified bundle's facts again. With an image, it analyses that again too.
pub fn replay_bundle(contents: &Contents, image: Option<&str>) -> Result<Outcome> {
    let assessment = contents.assessment()?;
    let again = rescore(&contents.manifest()?, &assessment, BlobHash::of(&canonical::to_vec(&assessment)))?;
    let (mut mismatches, nodes) = differences(&contents.findings, &contents.image, &again);
    if mismatches.is_empty() {
        mismatches = payload_differences([&contents.manifest, &contents.root], &again).collect();
    }
    let mut outcome = Outcome::new(contents.leaf()?, contents.root()?.score, &contents.root, (mismatches, nodes));
    if let Some(image) = image.filter(|_| outcome.matches) {
        let Assessment { analysis, basis, .. } = assessment;
        let policy = analysis.subject.options.policy.map(|_| basis.policy);
        let setting = deep::Setting { platform: contents.graph()?.platform, policy, registries: Default::default() };
        outcome
            .add_analysis(deep::compare(&analysis, image, setting).with_context(|| format!("cannot analyse {image}"))?);
    }
    Ok(outcome)
}

const ENVELOPES: [(&str, &str); 2] = [("manifest", dsse::MANIFEST_TYPE), ("proof root", dsse::PROOF_ROOT_TYPE)];

fn payload_differences(envelopes: [&DsseEnvelope; 2], recomputed: &Scored) -> impl Iterator<Item = Mismatch> {
    let actual = [canonical::digest(&recomputed.manifest), recomputed.proof_root()];
    let expected = envelopes.map(|envelope| Digest::of(&envelope.payload.0));
    let differing = (0..2).filter(move |&at| expected[at] != actual[at]);
    differing.map(move |at| Mismatch::new(IMAGE, ENVELOPES[at].0, "payload", expected[at], actual[at]))
}

/// Compares what the event states and signs. Its signatures are checked with the key that is recorded beside them.
fn signed_differences(scored: &ImageScored, recomputed: &Scored) -> Vec<Mismatch> {
    let (envelopes, keys) = ([&scored.manifest, &scored.root], PublicKey::all_in_pem(&scored.public_key));
    let mut mismatches: Vec<_> = payload_differences(envelopes, recomputed).collect();
    for (envelope, (name, kind)) in std::iter::zip(envelopes, ENVELOPES) {
        let is_unsigned = scored.public_key.is_empty() && envelope.signatures.is_empty();
        if !is_unsigned && keys.iter().all(|key| dsse::verify(envelope, kind, key).is_none()) {
            mismatches.push(Mismatch::new(IMAGE, name, "signature", "one that verifies", "none"));
        }
    }
    let stated = format!("{} {} {}", scored.proof_root, scored.score, scored.verdict);
    let found = format!("{} {} {}", recomputed.proof_root(), recomputed.root.score, recomputed.root.verdict);
    mismatches.extend((stated != found).then(|| Mismatch::new(IMAGE, "score", "proofRoot", stated, found)));
    mismatches
}

/// Scores an assessment under the rules that its manifest names.
fn rescore(manifest: &Manifest, assessment: &Assessment, hash: BlobHash) -> Result<Scored> {
    let rules = manifest.versions.get(proofline_score::RULES).copied().unwrap_or_default();
    proofline_score::score(rules, assessment, hash)
        .with_context(|| format!("it was scored under version {rules} of the rules, which this release lacks; upgrade"))
}

/// The first difference in each ledger, and how many nodes were compared.
fn differences(findings: &[ScoredFinding], image: &ImageResult, recomputed: &Scored) -> (Vec<Mismatch>, usize) {
    let (recorded, recomputed) = (ledgers(findings, image), ledgers(&recomputed.findings, &recomputed.image));
    let names: BTreeSet<_> = recorded.keys().chain(recomputed.keys()).collect();
    let differ = |name: &String| {
        let [before, after] = [&recorded, &recomputed].map(|ledgers| ledgers.get(name).cloned().unwrap_or_default());
        let stated = || (before.1 != after.1).then(|| Mismatch::new(name, "score", "result", before.1, after.1));
        first_difference(name, before.0, after.0).or_else(stated)
    };
    (names.into_iter().filter_map(differ).collect(), recomputed.values().map(|(nodes, _)| nodes.len()).sum())
}

/// Each ledger by name, with the hash of the result that is stated beside it.
fn ledgers<'a>(findings: &'a [ScoredFinding], image: &'a ImageResult) -> BTreeMap<String, (&'a [ProofNode], Digest)> {
    let findings = findings.iter().map(|ScoredFinding { finding, ledger }| {
        (
            format!("finding {} in {} ({})", finding.id, finding.package, finding.key),
            (&ledger[..], canonical::digest(finding)),
        )
    });
    let unknowns = image.unknowns.iter().map(|scored| {
        (format!("unknown {}", scored.unknown.id), (&scored.ledger[..], canonical::digest(&scored.unknown)))
    });
    let own = (IMAGE.to_owned(), (&image.ledger[..], canonical::digest(&(&image.reasons, &image.entropy))));
    findings.chain(unknowns).chain([own]).collect()
}
