//! Where submitted richgraphs are kept: the document in the blob store, and a record of it in the data directory.

use crate::files::write_whole;
use crate::instance::Instance;
use crate::rekor::LogSubject;
use anyhow::{Context, Result, bail, ensure};
use proofline_api::binaries::{BinaryRecord, ListedGraph};
use proofline_audit::attestation::{Attestation, Statement};
use proofline_proof::canonical;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{EDGE_BUNDLE_PREDICATE, EdgeBundle, GRAPH_PREDICATE};
use proofline_schemas::{BlobHash, Digest};
use std::path::PathBuf;

fn directory(instance: &Instance) -> PathBuf {
    // A tenant may be called `..`, so its name is never a whole part of a path.
    instance.data.join("binaries").join(format!("tenant-{}", instance.tenant))
}

pub(super) fn save(instance: &Instance, record: &BinaryRecord) -> Result<()> {
    let directory = directory(instance);
    std::fs::create_dir_all(&directory)?;
    write_whole(&directory, &format!("{}.json", record.graph_hash.hex()), &serde_json::to_vec(record)?)
}

/// The tenant's records whose hashes start with this text, in order of hash. The text may have `blake3:` before it.
pub fn matching(instance: &Instance, start: &str) -> Result<Vec<BinaryRecord>> {
    let digits = start.to_ascii_lowercase().replace("blake3:", "");
    let directory = directory(instance);
    let Ok(entries) = std::fs::read_dir(&directory) else { return Ok(Vec::new()) };
    let mut names: Vec<_> = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.retain(|name| name.starts_with(&digits) && name.ends_with(".json"));
    names.sort();

    let mut records = Vec::new();
    for name in names {
        let path = directory.join(name);
        let record = serde_json::from_slice(&std::fs::read(&path)?)
            .with_context(|| format!("{} is damaged; submit its binary again", path.display()))?;
        records.push(record);
    }
    Ok(records)
}

pub fn find(instance: &Instance, hash: &str) -> Result<BinaryRecord> {
    let mut found = matching(instance, hash.trim())?;
    match found.len() {
        0 => bail!("no graph has the hash {hash}; `proofline binary submit FILE` adds one"),
        1 => Ok(found.remove(0)),
        count => bail!("{hash} is the start of {count} hashes; give more of it"),
    }
}

/// In order of name. With a `variant_group`, only the builds of that source.
pub fn list(instance: &Instance, variant_group: Option<Digest>) -> Result<Vec<ListedGraph>> {
    let mut listed = Vec::new();
    for record in matching(instance, "")? {
        if variant_group.is_none() || record.variant_group == variant_group {
            let BinaryRecord { graph_hash, name, summary, variants, .. } = record;
            listed.push(ListedGraph { graph_hash, name, summary, variants });
        }
    }
    listed.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(listed)
}

/// Lists every build of the same source under the record's `variants`.
pub fn with_variants(instance: &Instance, mut record: BinaryRecord) -> Result<BinaryRecord> {
    if record.variant_group.is_some() {
        record.variants.extend(list(instance, record.variant_group)?.into_iter().flat_map(|other| other.variants));
    }
    record.variants.sort();
    record.variants.dedup();
    Ok(record)
}

/// The richgraph's canonical bytes.
pub fn richgraph_bytes(instance: &Instance, record: &BinaryRecord) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for chunk in &record.storage.chunks {
        bytes.extend_from_slice(&instance.blobs().get(chunk.hash)?);
    }
    ensure!(
        BlobHash::of(&bytes) == record.graph_hash,
        "the chunks of {} do not add up to it; submit its binary again",
        record.graph_hash
    );
    Ok(bytes)
}

pub(crate) fn log_subject(record: &BinaryRecord) -> LogSubject {
    LogSubject {
        digest: record.summary.binary.file_hash,
        content: record.graph_hash.to_string(),
        at: record.summary.created_at,
    }
}

/// The attestation of the richgraph, whose canonical bytes are given, and then that of each edge bundle.
pub(crate) fn attestations(record: &BinaryRecord, richgraph: Vec<u8>) -> Result<Vec<Attestation>> {
    let attestation = |name: String, document: Vec<u8>, predicate_type, envelope: &DsseEnvelope| Attestation {
        name,
        document: document.into(),
        media_type: "application/json",
        predicate_type,
        envelope: envelope.clone(),
    };
    let mut attestations = vec![attestation("graph".into(), richgraph, GRAPH_PREDICATE, &record.envelope)];
    for (number, envelope) in (1..).zip(&record.edge_bundles) {
        let statement: Statement<EdgeBundle> = serde_json::from_slice(&envelope.payload.0)?;
        let edges = canonical::to_vec(&statement.predicate.edges);
        attestations.push(attestation(format!("edges-{number:03}"), edges, EDGE_BUNDLE_PREDICATE, envelope));
    }
    Ok(attestations)
}
