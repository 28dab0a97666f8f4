//! Builds or checks the richgraph of a binary, and stores and signs it.

use super::records;
use super::verify::{RichGraphFile, policy_in_force};
use crate::evidence::symbols::read_debug_file;
use crate::instance::Instance;
use crate::revision::Revision;
use crate::{keys, rekor};
use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use proofline_api::binaries::{BinaryRecord, GraphSubmission, Receipt};
use proofline_audit::attestation::{Subject, statement};
use proofline_native::{MAX_BINARY_BYTES, richgraph};
use proofline_proof::canonical;
use proofline_schemas::richgraph::{ChunkedGraph, EDGE_BUNDLE_PREDICATE, GRAPH_PREDICATE, PolicyBinding, Variant};
use proofline_schemas::{Digest, Timestamp};
use std::path::Path;

pub fn submit(instance: &Instance, submission: &GraphSubmission) -> Result<Receipt> {
    let binary = proofline_text::read_file(&submission.file, MAX_BINARY_BYTES)?;
    let graph = match &submission.graph {
        Some(given) => take_given(given, &submission.file, &binary)?,
        None => build(instance, submission, &binary)?,
    };
    let (storage, chunks) = richgraph::chunks(&graph.bytes, richgraph::CHUNK_BYTES);
    for chunk in chunks {
        instance.blobs().put(chunk)?;
    }

    let graph_hash = storage.assembled_hash;
    let now = Timestamp::now();
    let key = proofline_rekor::submission_key(&instance.tenant, graph.document.binary.file_hash, graph_hash, now);
    // A damaged record is replaced.
    let earlier = records::matching(instance, &graph_hash.hex()).unwrap_or_default().pop();
    let earlier = earlier.filter(|record| record.key == key);
    let existing_entry = earlier.is_some();
    let record = match earlier {
        Some(record) => record,
        None => {
            let record = sign(instance, &graph, storage, key, submission.name.clone(), now)?;
            records::save(instance, &record).context("cannot record the submission in the data directory")?;
            record
        }
    };
    let attestations = records::attestations(&record, graph.bytes)?;
    let rekor = rekor::submit(instance, &records::log_subject(&record), &attestations)?;
    Ok(Receipt { key: record.key, status: "accepted".into(), existing_entry, graph_hash, rekor })
}

/// Reads a richgraph that was built elsewhere.
fn take_given(path: &Path, binary_path: &Path, binary: &[u8]) -> Result<RichGraphFile> {
    let graph = RichGraphFile::read(path)?;
    richgraph::check(&graph.document).map_err(|problem| anyhow!("{} cannot be taken: {problem}", path.display()))?;
    ensure!(
        graph.document.binary.file_hash == Digest::of(binary),
        "{} is not the graph of {}",
        path.display(),
        binary_path.display()
    );
    Ok(graph)
}

fn build(instance: &Instance, submission: &GraphSubmission, binary: &[u8]) -> Result<RichGraphFile> {
    let path = submission.file.display();
    let symbols = submission.symbols.as_deref().map(read_debug_file).transpose()?;
    let mut document = richgraph::of_binary(binary, symbols.as_ref(), submission.purl.as_deref())
        .with_context(|| format!("cannot build a graph of {path}"))?;
    if let Some(symbols) = symbols {
        ensure!(symbols.build_id == document.binary.build_id, "--symbols is for another build than {path}");
    }
    document.variant_group = submission.variant_group;
    if submission.variant_group.is_some() {
        let described = &document.binary;
        document.variants = vec![Variant {
            build_id: described.build_id.clone().unwrap_or_else(|| described.file_hash.to_string()),
            variant_type: submission.variant_type.clone().unwrap_or_else(|| format!("release-{}", described.arch)),
        }];
    }
    let policy = policy_in_force(instance)?;
    document.policy_binding = Some(PolicyBinding {
        policy_digest: policy.digest,
        policy_version: policy.version,
        bound_at: None,
        binding_mode: submission.binding,
    });
    Ok(RichGraphFile { bytes: canonical::to_vec(&document), document })
}

/// Signs a statement about the richgraph, and one about each of its edge bundles.
fn sign(
    instance: &Instance,
    graph: &RichGraphFile,
    storage: ChunkedGraph,
    key: String,
    name: Option<String>,
    now: Timestamp,
) -> Result<BinaryRecord> {
    let document = &graph.document;
    let graph_hash = storage.assembled_hash;
    let summary = richgraph::predicate(document, storage.clone(), now);
    let mut envelope = statement(vec![Subject::of("graph", &graph.bytes)], GRAPH_PREDICATE, &summary);
    let mut edge_bundles = Vec::new();
    for bundle in richgraph::edge_bundles(document, graph_hash) {
        let subject = Subject::of("edges", &canonical::to_vec(&bundle.edges));
        edge_bundles.push(statement(vec![subject], EDGE_BUNDLE_PREDICATE, &bundle));
    }
    keys::sign(instance, edge_bundles.iter_mut().chain([&mut envelope]).collect())?;
    Ok(BinaryRecord {
        key,
        graph_hash,
        name,
        summary,
        variant_group: document.variant_group,
        variants: document.variants.clone(),
        policy_binding: document.policy_binding.clone(),
        storage,
        envelope,
        edge_bundles,
    })
}

/// A binary that a scan's entrypoint loads, and what its richgraph should say of where it comes from.
pub struct KeptBinary {
    pub bytes: Bytes,
    pub purl: Option<String>,
    pub variant_group: Option<Digest>,
    pub variant_type: Option<String>,
}

/// `None` if the scan kept no binary at that path.
pub fn kept_binary(revision: &Revision, path: &str) -> Result<Option<KeptBinary>> {
    let image = revision.assembled_image()?;
    let Some(&blob) = image.kept_files.get(path) else { return Ok(None) };
    let mut kept =
        KeptBinary { bytes: revision.blobs().get(blob)?, purl: None, variant_group: None, variant_type: None };
    let Some((owner, _)) = image.usage.iter().find(|(_, usage)| usage.files.iter().any(|file| file == path)) else {
        return Ok(Some(kept));
    };
    if owner.starts_with("pkg:") {
        // The builds of one file of one package are variants of each other.
        let package = owner.split(['@', '?']).next().unwrap_or(owner);
        let file_name = path.rsplit('/').next().unwrap_or(path);
        kept.purl = Some(owner.clone());
        kept.variant_group = Some(Digest::of(format!("{package} {file_name}").as_bytes()));
    }
    if let Some(component) = image.components.iter().find(|component| component.id == *owner) {
        kept.variant_type = Some(format!("{} {}", component.package.version, image.platform));
    }
    Ok(Some(kept))
}
