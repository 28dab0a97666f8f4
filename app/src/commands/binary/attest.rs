//! Signs and checks in-toto statements about graphs.

use proofline_proof::keys::{PublicKey, SigningKey};
use proofline_proof::{canonical, dsse};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::richgraph::GRAPH_PREDICATE;
use proofline_schemas::{BlobHash, Digest};
use serde::{Deserialize, Serialize};

const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Statement<P> {
    #[serde(rename = "_type")]
    kind: String,
    subject: Vec<Subject>,
    predicate_type: String,
    predicate: P,
}

#[derive(Serialize, Deserialize)]
struct Subject {
    name: String,
    digest: Digests,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Digests {
    sha256: String,
    blake3: String,
}

impl Digests {
    fn of(bytes: &[u8]) -> Self {
        Self { sha256: Digest::of(bytes).hex(), blake3: BlobHash::of(bytes).hex() }
    }
}

pub fn sign(
    key: &SigningKey,
    name: &str,
    subject: &[u8],
    predicate_type: &str,
    predicate: impl Serialize,
) -> DsseEnvelope {
    let subject = vec![Subject { name: name.to_owned(), digest: Digests::of(subject) }];
    let statement =
        Statement { kind: STATEMENT_TYPE.to_owned(), subject, predicate_type: predicate_type.to_owned(), predicate };
    dsse::sign(key, dsse::IN_TOTO_TYPE, canonical::to_vec(&statement))
}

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
    let is_subject = statement.subject.iter().any(|subject| subject.digest == Digests::of(graph));
    is_subject
        .then_some(())
        .ok_or_else(|| format!("the graph has the hash {}, and the envelope is about another", BlobHash::of(graph)))
}
