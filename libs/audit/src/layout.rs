//! Version 1 of a bundle's layout. Old bundles are checked against it byte for byte, so a change is a new version.

use crate::attestation::{Attestation, Attested};
use crate::contents::{LedgerProof, Reasons, member, parse, read};
use crate::{Bundle, Contents, Members, cbor, fault};
use proofline_proof::breakdown::Mismatch;
use proofline_proof::canonical::to_vec;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::callgraph::Frame;
use proofline_schemas::entropy::{EntropyReport, LayerEntropy, REPORT_SCHEMA};
use proofline_schemas::richgraph::EDGE_BUNDLE_PREDICATE;
use proofline_schemas::{BlobHash, Digest};
use rayon::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub const SCHEMA: &str = "proofline/bundle@1";
pub const INDEX: &str = "index.dsse.json";
pub const MANIFEST: &str = "manifest.json";
pub const MANIFEST_ENVELOPE: &str = "manifest.dsse.json";
pub const ROOT: &str = "proof_root.json";
pub const ROOT_ENVELOPE: &str = "proof_root.dsse.json";
pub const SCORE_PROOF: &str = "score_proof.json";
pub const REASONS: &str = "reasons.json";
pub const POLICY: &str = "policy.json";
pub const SBOM: &str = "sbom.cdx.json";
pub const FINDINGS: &str = "proofs/findings/";
pub const UNKNOWNS: &str = "proofs/unknowns/";
pub const ASSESSMENT: &str = "inputs/assessment.json";
pub const GRAPH: &str = "inputs/graph.json";
pub const RECORDS: &str = "feeds/records.json";
pub const LAYER_SUMMARY: &str = "entropy/layer_summary.json";
/// In each layer's directory under `entropy/`.
pub const MEASUREMENTS: &str = "measurements.json";
pub const ATTESTATIONS: &str = "attestations/";
pub const INCLUSION: &str = "ledger/inclusion.json";
pub const CHECKPOINT: &str = "ledger/checkpoint";
pub const REKOR_ENTRY: &str = "ledger/rekor.json";

const SBOM_PREDICATE: &str = "https://cyclonedx.org/bom";
const SCORE_PREDICATE: &str = "urn:proofline:score:v1";
const GRAPH_PREDICATE: &str = "urn:proofline:graph:v1";
const JSON: &str = "application/json";
const MAX_BUNDLE_EDGES: usize = 512;

/// A JSON member, and its twin in CBOR.
fn with_cbor(name: String, json: Vec<u8>) -> [(String, Vec<u8>); 2] {
    [(name.replace(".json", ".cbor"), cbor::from_json(&json)), (name, json)]
}

/// Every member but the index and the attestations, and the statements that those sign.
pub fn lay_out(contents: &Contents, assessment: &Assessment) -> Result<Bundle, Mismatch> {
    let Contents { manifest, root, image, findings, inclusion, .. } = contents;
    let hashes = inclusion.hashes.iter().map(|hash| Digest(hash.0)).collect();
    let cited =
        image.ledger.iter().filter(|node| node.id.starts_with("in:")).map(|node| (&node.id, &node.evidence_refs));
    let fixed = [
        (MANIFEST, manifest.payload.0.to_vec()),
        (MANIFEST_ENVELOPE, to_vec(manifest)),
        (ROOT, root.payload.0.to_vec()),
        (ROOT_ENVELOPE, to_vec(root)),
        (REASONS, to_vec(&Reasons { schema: image.schema.clone(), reasons: image.reasons.clone() })),
        ("evidence_refs.json", to_vec(&BTreeMap::from_iter(cited))),
        (POLICY, to_vec(&assessment.basis.policy)),
        (SBOM, contents.sbom.to_vec()),
        (RECORDS, to_vec(&contents.records)),
        (LAYER_SUMMARY, to_vec(&image.entropy)),
        (INCLUSION, to_vec(&LedgerProof { leaf: contents.leaf()?, index: inclusion.index, hashes })),
        (CHECKPOINT, inclusion.checkpoint.clone().into_bytes()),
    ];
    let mut files = Vec::from(fixed.map(|(name, bytes)| (name.to_owned(), bytes)));
    if let Some(entry) = &contents.rekor {
        files.push((REKOR_ENTRY.to_owned(), to_vec(entry)));
    }
    files.extend(with_cbor(SCORE_PROOF.into(), to_vec(&image.ledger)));
    files.par_extend(
        findings
            .par_iter()
            .flat_map_iter(|it| with_cbor(format!("{FINDINGS}{}/tree.json", it.finding.key), to_vec(it))),
    );
    files.extend(
        image.unknowns.iter().flat_map(|it| with_cbor(format!("{UNKNOWNS}{}/tree.json", it.unknown.id), to_vec(it))),
    );
    for facts in &assessment.facts.findings {
        let Some(path) = &facts.reach.witness else { continue };
        files.push((format!("{FINDINGS}{}/path_0.json", facts.key), to_vec(path)));
        files.push((format!("{FINDINGS}{}/path_0.ir", facts.key), path.transcript().into_bytes()));
    }
    for layer in &image.entropy.layers {
        let directory = format!("entropy/{}", layer.digest.hex());
        let report = EntropyReport {
            schema: REPORT_SCHEMA.into(),
            generated_at: image.entropy.generated_at,
            image_digest: Some(image.entropy.image_digest),
            layer_digest: Some(layer.digest),
            files: read::<LayerEntropy>(&contents.blobs, &format!("{directory}/{MEASUREMENTS}"))?.files,
        };
        files.push((format!("{directory}/entropy.report.json"), to_vec(&report)));
    }
    let mut members = contents.blobs.clone();
    members.extend(files.into_iter().map(|(name, bytes)| (name, bytes.into())));
    let attestations = attestations(contents, assessment, &mut members)?;
    // Whoever unpacks the bundle must find it all inside its directory.
    match members.keys().find(|name| name.contains("..") || name.contains('\\')) {
        Some(name) => Err(fault(name, "name", "a plain one", "one that leaves its directory")),
        None => Ok(Bundle { members, attestations }),
    }
}

/// It adds the documents that only an attestation needs to `members`.
fn attestations(
    contents: &Contents,
    assessment: &Assessment,
    members: &mut Members,
) -> Result<Vec<Attestation>, Mismatch> {
    let manifest = contents.manifest()?;
    let root = contents.root()?;
    let attest = |members: &Members, name: &str, file: &str, media_type, kind, predicate: Value| {
        let document = Attested { file, media_type, document: member(members, file)?.clone() };
        Ok(Attestation::of_image(manifest.artifact_digest, name, document, kind, predicate))
    };
    let graph_hash = BlobHash::of(member(members, GRAPH)?);
    let graph = contents.graph()?;
    let score = json!({
        "proofRoot": contents.leaf()?.proof_root,
        "score": root.score,
        "verdict": root.verdict,
        "manifest": manifest,
    });
    let summary = json!({
        "graph": graph_hash,
        "callGraph": graph.closure.graph,
        "analyzers": assessment.analysis.subject.analyzers,
        "components": graph.components.len(),
        "closureFiles": graph.closure.files.len(),
        "callSites": graph.closure.call_sites,
        "unresolvedCallSites": graph.closure.unresolved_call_sites,
    });
    let mut attestations = vec![
        attest(members, "sbom", SBOM, "application/vnd.cyclonedx+json", SBOM_PREDICATE, parse(SBOM, &contents.sbom)?)?,
        attest(members, "score", ROOT, JSON, SCORE_PREDICATE, score)?,
        attest(members, "graph", GRAPH, JSON, GRAPH_PREDICATE, summary)?,
    ];
    for (number, edges) in (1..).zip(path_edges(assessment).chunks(MAX_BUNDLE_EDGES)) {
        let name = format!("edges-{number:03}");
        let file = format!("proofs/edges-{number:03}.json");
        let predicate = json!({
            "graph_hash": graph_hash,
            "bundle_id": format!("bundle:{number:03}"),
            "bundle_reason": "reachable_path",
            "edge_count": edges.len(),
            "edges": edges,
        });
        members.insert(file.clone(), to_vec(edges).into());
        attestations.push(attest(members, &name, &file, JSON, EDGE_BUNDLE_PREDICATE, predicate)?);
    }
    Ok(attestations)
}

/// Each call on the path to a reachable finding, once.
fn path_edges(assessment: &Assessment) -> Vec<Value> {
    let place = |frame: &Frame| format!("{}:{}", frame.file_hash, frame.start);
    let paths = assessment.facts.findings.iter().filter_map(|facts| facts.reach.witness.as_ref());
    let mut edges = BTreeMap::new();
    for (caller, callee) in paths.flat_map(|path| path.frames.iter().zip(path.frames.iter().skip(1))) {
        let from = place(caller);
        let to = place(callee);
        let edge = json!({
            "from": from,
            "to": to,
            "caller": caller.function,
            "callee": callee.function,
            "reason": callee.reason,
            "confidence": callee.confidence,
        });
        edges.insert((from, to), edge);
    }
    edges.into_values().collect()
}
