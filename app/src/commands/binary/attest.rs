//! The in-toto statements about a graph, and their check.

use super::store::Submission;
use crate::commands::audit::Submitter;
use proofline_audit::attestation::{Attestation, Statement};
use proofline_proof::keys::PublicKey;
use proofline_proof::{canonical, dsse};
use proofline_schemas::BlobHash;
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::{EDGE_BUNDLE_PREDICATE, EdgeBundle, GRAPH_PREDICATE};

/// Says why an envelope does not vouch for a graph's canonical bytes.
pub fn check(envelope: &DsseEnvelope, keys: &[PublicKey], graph: &[u8]) -> Result<(), String> {
    let payload = keys
        .iter()
        .find_map(|key| dsse::verify(envelope, dsse::IN_TOTO_TYPE, key))
        .ok_or("the key did not sign this envelope")?;
    let statement = serde_json::from_slice::<Statement<serde::de::IgnoredAny>>(payload).ok();
    let statement = statement
        .filter(|statement| statement.predicate_type == GRAPH_PREDICATE)
        .ok_or("the envelope is not about a binary's graph")?;
    let is_subject = statement.subject.iter().any(|subject| subject.is(graph));
    is_subject
        .then_some(())
        .ok_or_else(|| format!("the graph has the hash {}, and the envelope is about another", BlobHash::of(graph)))
}

impl Submission {
    pub fn submitter(&self) -> Submitter {
        Submitter {
            subject: self.summary.binary.file_hash,
            content: self.graph_hash.to_string(),
            at: self.summary.created_at,
        }
    }

    /// Of the graph, whose canonical bytes are given, and then of each edge bundle.
    pub fn attestations(&self, graph: Vec<u8>) -> serde_json::Result<Vec<Attestation>> {
        let attestation = |name, document: Vec<u8>, predicate_type, envelope: &DsseEnvelope| Attestation {
            name,
            document: document.into(),
            media_type: "application/json",
            predicate_type,
            envelope: envelope.clone(),
        };
        let bundles = (1..).zip(&self.edge_bundles).map(|(number, envelope)| {
            let edges = serde_json::from_slice::<Statement<EdgeBundle>>(&envelope.payload.0)?.predicate.edges;
            Ok(attestation(format!("edges-{number:03}"), canonical::to_vec(&edges), EDGE_BUNDLE_PREDICATE, envelope))
        });
        [Ok(attestation("graph".into(), graph, GRAPH_PREDICATE, &self.envelope))].into_iter().chain(bundles).collect()
    }
}
