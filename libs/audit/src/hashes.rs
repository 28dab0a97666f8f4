//! Follows the hashes from the proof root down to every node and input, and up to the ledger's checkpoint.

use crate::contents::member;
use crate::layout::*;
use crate::{Contents, cited_blobs, fault};
use proofline_proof::breakdown::{self, Mismatch};
use proofline_proof::canonical;
use proofline_proof::merkle::{Checkpoint, record_hash};
use proofline_schemas::assessment::Assessment;
use proofline_schemas::proof::ProofNode;
use proofline_schemas::{BlobHash, Digest, Score};
use rayon::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

fn same<T: PartialEq + ToString>(
    member: &str,
    node: &str,
    field: &str,
    expected: T,
    actual: T,
) -> Result<(), Mismatch> {
    if expected == actual { Ok(()) } else { Err(Mismatch::new(member, node, field, expected, actual)) }
}

/// Each node has its own hash, the deltas add up to `score`, and the nodes hash to `root`.
fn check_breakdown(member: &str, nodes: &[ProofNode], root: Digest, score: Score) -> Result<(), Mismatch> {
    let mut total = Score::ZERO;
    for node in nodes {
        same(member, &node.id, "nodeHash", node.node_hash, breakdown::node_hash(node))?;
        total = total + node.delta;
        // A node that an earlier stage made knows no total.
        if node.kind != proofline_schemas::proof::NodeKind::Input {
            same(member, &node.id, "total", total, node.total)?;
        }
    }
    same(member, "", "root", root, breakdown::root(nodes))?;
    same(member, "score", "total", score, total)
}

/// The image's breakdown lists exactly these roots in one of its nodes.
fn check_roots(image: &[ProofNode], id: &str, roots: impl Iterator<Item = Digest>) -> Result<(), Mismatch> {
    let listed: Vec<_> =
        image.iter().filter(|node| node.id == id).flat_map(|node| node.evidence_refs.clone()).collect();
    let present: Vec<_> = roots.map(|root| root.to_string()).collect();
    for at in 0..listed.len().max(present.len()) {
        let expected = listed.get(at).map_or("no ledger", String::as_str);
        let actual = present.get(at).map_or("no ledger", String::as_str);
        same(SCORE_PROOF, id, "evidenceRefs", expected, actual)?;
    }
    Ok(())
}

pub fn check(contents: &Contents, assessment: &Assessment) -> Result<(), Mismatch> {
    let Contents { image, findings, .. } = contents;
    let manifest = contents.manifest()?;
    let root = contents.root()?;
    same(MANIFEST, "", "sha256", root.manifest, Digest::of(&contents.manifest.payload.0))?;
    same(POLICY, "", "sha256", manifest.policy_hash, canonical::digest(&assessment.basis.policy))?;
    check_breakdown(SCORE_PROOF, &image.ledger, root.score_root, root.score)?;
    let faulty = findings.par_iter().find_map_first(|scored| {
        let finding = &scored.finding;
        let member = format!("{FINDINGS}{}/tree.json", scored.finding.key);
        check_breakdown(&member, &scored.ledger, finding.proof_ref, finding.score).err()
    });
    if let Some(mismatch) = faulty {
        return Err(mismatch);
    }
    for scored in &image.unknowns {
        let unknown = &scored.unknown;
        let member = format!("{UNKNOWNS}{}/tree.json", scored.unknown.id);
        check_breakdown(&member, &scored.ledger, unknown.proof_ref, unknown.score)?;
    }
    check_roots(&image.ledger, "in:findings", findings.iter().map(|scored| scored.finding.proof_ref))?;
    check_roots(&image.ledger, "in:unknowns", image.unknowns.iter().map(|scored| scored.unknown.proof_ref))?;

    for (name, hash) in cited_blobs(&image.ledger) {
        same(&name, "", "blake3", hash, BlobHash::of(member(&contents.blobs, &name)?))?;
    }
    check_feed_records(contents, assessment)?;
    check_inclusion(contents)
}

/// Every feed record that a finding cites is there, and has the cited hash.
fn check_feed_records(contents: &Contents, assessment: &Assessment) -> Result<(), Mismatch> {
    let held: BTreeMap<_, _> = contents.records.iter().map(|record| (&record.citation, &record.content)).collect();
    let cited: BTreeSet<_> = assessment.facts.findings.iter().flat_map(|facts| &facts.vulnerability.records).collect();
    for citation in cited {
        let content = held.get(citation).and_then(|content| canonical::try_to_vec(content).ok());
        let actual = match content {
            Some(json) => Digest::of(&json).to_string(),
            None => "no record".to_owned(),
        };
        same(RECORDS, &citation.id, "digest", citation.digest.to_string(), actual)?;
    }
    Ok(())
}

/// The revision's leaf is in the ledger that the checkpoint describes.
fn check_inclusion(contents: &Contents) -> Result<(), Mismatch> {
    let inclusion = &contents.inclusion;
    let checkpoint = Checkpoint::unverified(&inclusion.checkpoint);
    let checkpoint = checkpoint.ok_or_else(|| fault(CHECKPOINT, "content", "a signed note", "something else"))?;
    if checkpoint.includes(inclusion.index, record_hash(&contents.leaf()?.to_bytes()), &inclusion.hashes) {
        return Ok(());
    }
    Err(fault(INCLUSION, "hashes", format!("a path to {}", Digest(checkpoint.root.0)), "one that leads elsewhere"))
}
