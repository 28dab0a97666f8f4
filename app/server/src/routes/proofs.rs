//! What stands behind a score.

use crate::call::{Call, Document, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use proofline_api::access::Scope;
use proofline_api::proofs::{AttestationQuery, ImageProof, Proof, ReplayRequest, SignatureCheck, bundle_file_name};
use proofline_api::reports::RevisionQuery;
use proofline_proof::keys::PublicKey;
use proofline_proof::replay::ReplayOutcome;
use proofline_schemas::proof::Manifest;
use proofline_service::{attestation, bundles, explanation, keys, replay};

const ZIP: &str = "application/zip";
const PEM: &str = "application/x-pem-file";

pub fn routes() -> Vec<Route> {
    vec![
        Route::get("proofs_manifest", "scans/{id}/manifest", Scope::Read, manifest)
            .summary("The manifest, byte for byte as it was signed")
            .also_at("/scan/{id}/manifest"),
        Route::get("proofs_of_image", "scans/{id}/proofs", Scope::Read, explain_image)
            .summary("The breakdown of the image's score, with its signatures"),
        Route::get("proofs_named", "scans/{id}/proofs/{findingId}", Scope::Read, explain_finding)
            .summary("The breakdowns of a finding or an unknown")
            .also_at("/scan/{id}/proofs/{findingId}"),
        Route::get("proofs_attestation", "scans/{id}/attestation", Scope::Read, check_signatures)
            .summary("Whether the score's signatures verify"),
        Route::post("proofs_replay", "scans/{id}/replay", Scope::Read, replay_in_path)
            .summary("Compute a score again, and compare every node")
            .also_at("/scan/{id}/score/replay"),
        Route::post("proofs_replay_named", "score/replay", Scope::Read, replay_in_body)
            .summary("The same, with the scan named in the body")
            .also_at("/score/replay"),
        Route::get("proofs_public_key", "keys/public", Scope::Read, public_keys)
            .summary("The public key that signs scores, and those before it")
            .serves(&[PEM]),
        Route::get("proofs_bundle", "scans/{id}/bundle", Scope::Export, bundle)
            .summary("The proof bundle, which an auditor checks with a public key")
            .serves(&[ZIP]),
    ]
}

fn manifest(call: &Call, query: RevisionQuery) -> Answer<Reply<Manifest>> {
    Ok(Reply::encoded(call.revision_in_path(query.revision)?.scored.manifest.payload.0))
}

fn explain_image(call: &Call, query: RevisionQuery) -> Answer<Reply<ImageProof>> {
    Reply::json(&explanation::of_image(&call.revision_in_path(query.revision)?)?)
}

fn explain_finding(call: &Call, query: RevisionQuery) -> Answer<Reply<Vec<Proof>>> {
    let name = call.parameter("findingId");
    let proofs = explanation::named(&call.revision_in_path(query.revision)?, name)?;
    if proofs.is_empty() {
        return Err(Problem::not_found(format!("the scan has no finding {name:?}")));
    }
    Reply::json(&proofs)
}

fn check_signatures(call: &Call, query: AttestationQuery) -> Answer<Reply<SignatureCheck>> {
    let revision = call.revision_in_path(query.revision)?;
    let status = if query.wait == Some(true) {
        attestation::status_once_tried(&revision)?
    } else {
        attestation::status(&revision)?
    };
    Reply::json(&attestation::check(&revision, status)?)
}

fn replay_in_path(call: &Call, query: RevisionQuery, (): ()) -> Answer<Reply<ReplayOutcome>> {
    Reply::json(&replay::of_revision(&call.revision_in_path(query.revision)?)?)
}

fn replay_in_body(call: &Call, _: NoQuery, Document(asked): Document<ReplayRequest>) -> Answer<Reply<ReplayOutcome>> {
    Reply::json(&replay::of_revision(&call.revision(&asked.scan_id, asked.revision)?)?)
}

fn public_keys(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    let keys = keys::public_keys(&call.instance).map_err(Problem::of_input)?;
    Ok(Reply::other(PEM, keys.iter().map(PublicKey::to_pem).collect::<String>()))
}

fn bundle(call: &Call, query: RevisionQuery) -> Answer<Reply<()>> {
    let revision = call.revision_in_path(query.revision)?;
    let name = bundle_file_name(revision.scan.scan_id, revision.scored.revision);
    Reply::other(ZIP, bundles::export(&revision)?.zip).saved_as(&name)
}
