//! What stands behind a score.

use super::which::AtRevision;
use crate::explanation::{self, ImageProof, Proof};
use crate::replay::{self, Outcome};
use crate::revision::Revision;
use crate::serve::http::{Answer, Call, Document, NoQuery, Problem, Reply};
use proofline_proof::dsse;
use proofline_proof::keys::PublicKey;
use proofline_schemas::Digest;
use proofline_schemas::proof::{Manifest, ProofRoot};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const PEM: &str = "application/x-pem-file";

pub fn manifest(call: &Call, query: AtRevision) -> Answer<Reply<Manifest>> {
    Ok(Reply::encoded(call.named_revision(query.revision)?.scored.manifest.payload.0))
}

pub fn of_image(call: &Call, query: AtRevision) -> Answer<Reply<ImageProof>> {
    Reply::json(&explanation::of_image(&call.named_revision(query.revision)?)?)
}

pub fn named(call: &Call, query: AtRevision) -> Answer<Reply<Vec<Proof>>> {
    let name = call.parameter("findingId");
    match explanation::named(&call.named_revision(query.revision)?, name)? {
        proofs if proofs.is_empty() => Err(Problem::not_found(format!("the scan has no finding {name:?}"))),
        proofs => Reply::json(&proofs),
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attestation {
    /// The manifest and the proof root carry valid signatures of the recorded key, and cite each other.
    verified: bool,
    key_id: Option<String>,
    /// Whether that is the key that this server signs with. Absent where it has none.
    is_own_key: Option<bool>,
}

impl Attestation {
    pub fn of(Revision { scored, .. }: &Revision, own_key: Option<PublicKey>) -> Self {
        let key = PublicKey::all_in_pem(&scored.public_key).pop();
        let signed = |key| {
            let (manifest, root) = (
                dsse::verify(&scored.manifest, dsse::MANIFEST_TYPE, key)?,
                dsse::verify(&scored.root, dsse::PROOF_ROOT_TYPE, key)?,
            );
            let stated: ProofRoot = serde_json::from_slice(root).ok()?;
            Some(
                (Digest::of(root), Digest::of(manifest), stated.score)
                    == (scored.proof_root, stated.manifest, scored.score),
            )
        };
        let key_id = key.as_ref().map(PublicKey::id);
        Self {
            verified: key.as_ref().and_then(signed) == Some(true),
            is_own_key: own_key.map(|own| Some(own.id()) == key_id),
            key_id,
        }
    }
}

pub fn attestation(call: &Call, query: AtRevision) -> Answer<Reply<Attestation>> {
    let own_key = call.site.parts.signing_key().ok().map(|key| key.public());
    Reply::json(&Attestation::of(&call.named_revision(query.revision)?, own_key))
}

pub fn replay(call: &Call, query: AtRevision, (): ()) -> Answer<Reply<Outcome>> {
    Reply::json(&replay::replay(&call.named_revision(query.revision)?)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ReplayRequest {
    scan_id: String,
    revision: Option<i32>,
}

pub fn replay_named(call: &Call, _: NoQuery, Document(asked): Document<ReplayRequest>) -> Answer<Reply<Outcome>> {
    Reply::json(&replay::replay(&call.revision(&asked.scan_id, asked.revision)?)?)
}

pub fn public_key(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    Ok(Reply::other(PEM, call.signing_key()?.public().to_pem()))
}

impl Call<'_> {
    /// On Kafka only the workers need one.
    pub fn signing_key(&self) -> Answer<proofline_proof::keys::SigningKey> {
        let parts = &self.site.parts;
        if !parts.makes_key && !parts.key_path.exists() {
            return Err(Problem::conflict("this server has no signing key; start it with --signing-key"));
        }
        Ok(parts.signing_key()?)
    }
}
