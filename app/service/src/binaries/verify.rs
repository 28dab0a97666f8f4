//! Checks a richgraph against its signature, its own edge ids and its policy binding.

use super::records;
use crate::instance::Instance;
use crate::keys;
use anyhow::{Context, Result};
use proofline_api::binaries::{GraphSource, Verification, VerifyGraph};
use proofline_audit::attestation::Statement;
use proofline_native::{MAX_BINARY_BYTES, richgraph};
use proofline_proof::keys::PublicKey;
use proofline_proof::{canonical, dsse};
use proofline_schemas::policy::{Policy, PolicySet};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{GRAPH_PREDICATE, RichGraph};
use proofline_schemas::{BlobHash, Digest};
use proofline_text::{decode_text, read_file};
use serde::de::{DeserializeOwned, IgnoredAny};
use std::path::Path;

const MAX_GRAPH_BYTES: u64 = 1 << 30;

pub struct RichGraphFile {
    pub document: RichGraph,
    /// Its canonical bytes, with every field kept, whether this release knows it or not.
    pub bytes: Vec<u8>,
}

impl RichGraphFile {
    pub fn read(path: &Path) -> Result<Self> {
        let value: serde_json::Value = read_json(path, "JSON")?;
        let bytes = canonical::try_to_vec(&value)?;
        let document = serde_json::from_value(value)
            .with_context(|| format!("{} is not a richgraph-v1 document", path.display()))?;
        Ok(Self { document, bytes })
    }
}

fn read_json<T: DeserializeOwned>(path: &Path, expected: &str) -> Result<T> {
    let bytes = read_file(path, MAX_GRAPH_BYTES)?;
    let unexpected = || format!("{} is not {expected}", path.display());
    let text = decode_text(&bytes).with_context(unexpected)?;
    serde_json::from_str(&text).with_context(unexpected)
}

/// The policy that richgraphs are bound to.
pub(super) struct BoundPolicy {
    pub digest: Digest,
    pub version: String,
}

pub(super) fn policy_in_force(instance: &Instance) -> Result<BoundPolicy> {
    let Some(published) = instance.settled_catalog()?.policy()? else {
        return Ok(BoundPolicy { digest: canonical::digest(&Policy::default()), version: "default:v1".into() });
    };
    let policies: PolicySet = instance.blobs().get_json(published.policies)?;
    let digest = canonical::digest(policies.of(&instance.tenant));
    Ok(BoundPolicy { digest, version: format!("published:v{}", published.sequence) })
}

pub fn verify(instance: &Instance, request: &VerifyGraph) -> Result<Verification> {
    let graph;
    let envelope;
    match &request.source {
        GraphSource::Files { graph: graph_path, envelope: envelope_path } => {
            graph = RichGraphFile::read(graph_path)?;
            envelope = read_json(envelope_path, "a DSSE envelope")?;
        }
        GraphSource::Stored { hash } => {
            let record = records::find(instance, hash)?;
            let bytes = records::richgraph_bytes(instance, &record)?;
            graph = RichGraphFile { document: serde_json::from_slice(&bytes)?, bytes };
            envelope = record.envelope;
        }
    }
    let keys = match &request.key {
        Some(path) => proofline_pipeline::read_public_keys(path)?,
        None => keys::public_keys(instance)?,
    };
    let mut verification = check(instance, &graph.document, &graph.bytes, &envelope, &keys)?;
    if let Some(path) = &request.binary
        && Digest::of(&read_file(path, MAX_BINARY_BYTES)?) != graph.document.binary.file_hash
    {
        verification.problems.push(format!("it is not the graph of {}", path.display()));
        verification.verified = false;
    }
    Ok(verification)
}

/// `bytes` are the canonical bytes of `document`.
pub fn check(
    instance: &Instance,
    document: &RichGraph,
    bytes: &[u8],
    envelope: &DsseEnvelope,
    keys: &[PublicKey],
) -> Result<Verification> {
    let mut problems = Vec::new();
    if let Err(problem) = check_envelope(envelope, keys, bytes) {
        problems.push(problem);
    }
    if let Err(problem) = richgraph::check(document) {
        problems.push(problem);
    }
    let policy = policy_in_force(instance)?;
    if let Some(binding) = &document.policy_binding
        && !binding.admits(policy.digest, &policy.version)
    {
        problems
            .push(format!("it is bound to the policy {}, and {} is in force", binding.policy_digest, policy.digest));
    }
    Ok(Verification { verified: problems.is_empty(), graph_hash: BlobHash::of(bytes), problems })
}

/// Says why an envelope does not vouch for a richgraph's canonical bytes.
fn check_envelope(envelope: &DsseEnvelope, keys: &[PublicKey], bytes: &[u8]) -> Result<(), String> {
    let payload = keys.iter().find_map(|key| dsse::verify(envelope, dsse::IN_TOTO_TYPE, key));
    let payload = payload.ok_or("the key did not sign this envelope")?;
    let statement = match serde_json::from_slice::<Statement<IgnoredAny>>(payload) {
        Ok(statement) if statement.predicate_type == GRAPH_PREDICATE => statement,
        _ => return Err("the envelope is not about a binary's graph".into()),
    };
    if !statement.subject.iter().any(|subject| subject.is(bytes)) {
        return Err(format!("the graph has the hash {}, and the envelope is about another", BlobHash::of(bytes)));
    }
    Ok(())
}
