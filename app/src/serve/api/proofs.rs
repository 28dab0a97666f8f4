//! What stands behind a score.

use super::which::AtRevision;
use crate::commands::audit::{
    self,
    signing::public_keys,
    standing::{self, Standing},
};
use crate::explanation::{self, ImageProof, Proof};
use crate::output::short;
use crate::replay::{self, Outcome};
use crate::revision::Revision;
use crate::serve::http::{Answer, Call, Document, NoQuery, Problem, Reply};
use proofline_proof::dsse;
use proofline_proof::keys::PublicKey;
use proofline_schemas::Digest;
use proofline_schemas::proof::{Manifest, ProofRoot};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const ZIP: &str = "application/zip";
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

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attestation {
    /// The manifest and the proof root carry valid signatures of the recorded key, and cite each other.
    verified: bool,
    key_id: Option<String>,
    /// Whether this server signs, or once signed, with that key. Absent where it has none.
    is_own_key: Option<bool>,
    /// Its place in the ledger and in Rekor. A saved page has none.
    pub standing: Option<Standing>,
}

impl Attestation {
    pub fn of(Revision { scored, .. }: &Revision) -> Self {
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
        let (verified, key_id) = (key.as_ref().and_then(signed) == Some(true), key.as_ref().map(PublicKey::id));
        Self { verified, key_id, is_own_key: None, standing: None }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AttestationQuery {
    revision: Option<i32>,
    /// As `scan` does: wait until Rekor has been tried, and do not count a checkpoint that is still to come as lacking.
    wait: Option<bool>,
}

pub fn attestation(call: &Call, query: AttestationQuery) -> Answer<Reply<Attestation>> {
    let revision = call.named_revision(query.revision)?;
    let settled = (query.wait == Some(true)).then(|| standing::unattested(&call.site, &revision)).transpose()?;
    let (attestation, mut standing) = (Attestation::of(&revision), standing::standing(&call.site, &revision)?);
    standing.unattested = settled.unwrap_or(standing.unattested);
    let own_keys = call.site.parts.key_path.exists().then(|| public_keys(&call.site)).transpose()?;
    let is_own_key = own_keys.map(|keys| keys.iter().any(|key| Some(key.id()) == attestation.key_id));
    Reply::json(&Attestation { is_own_key, standing: Some(standing), ..attestation })
}

pub fn bundle(call: &Call, query: AtRevision) -> Answer<Reply<()>> {
    let revision = call.named_revision(query.revision)?;
    let name = format!("{}-r{}.zip", short(revision.scan.scan_id), revision.scored.revision);
    Reply::other(ZIP, audit::bundle(&call.site, &revision)?).saved_as(&name)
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
    let keys = public_keys(&call.site).map_err(Problem::of_input)?;
    Ok(Reply::other(PEM, keys.iter().map(PublicKey::to_pem).collect::<String>()))
}
