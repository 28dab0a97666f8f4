//! Who vouches for a revision: its signature, the ledger, and Rekor where that is set up.

use crate::instance::Instance;
use crate::revision::Revision;
use crate::{keys, lookup, rekor};
use anyhow::Result;
use proofline_api::proofs::{AttestationStatus, RekorState, SignatureCheck};
use proofline_core::LogExt;
use proofline_proof::dsse;
use proofline_proof::keys::PublicKey;
use proofline_schemas::Digest;
use proofline_schemas::events::ImageScored;
use proofline_schemas::proof::ProofRoot;

pub use crate::rekor::state_of_root as rekor_state;

/// As things stand now. It waits for nothing.
pub fn status(revision: &Revision) -> Result<AttestationStatus> {
    let rekor = rekor::state_of_root(revision)?;
    let ledger_index = proofline_ledger::Reader::new(revision.catalog.log).index(&revision.leaf())?;
    let mut unattested = Vec::from_iter(what_is_lacking(revision, rekor.as_ref()));
    if ledger_index.is_none() {
        unattested.push("no checkpoint of the ledger covers it yet".to_owned());
    }
    let key_id = revision.scored.root.signatures.first().map(|signature| signature.keyid.clone());
    Ok(AttestationStatus { key_id, ledger_index, rekor, unattested })
}

/// The same, as a scan sees it: it waits until Rekor has been tried, and a checkpoint that is still to come is not lacking.
pub fn status_once_tried(revision: &Revision) -> Result<AttestationStatus> {
    let unattested = unattested(revision)?;
    Ok(AttestationStatus { unattested, ..status(revision)? })
}

/// How a scan that a user names stands. On the embedded log, the ledger first takes in what waits for it.
pub fn settled_status(instance: &Instance, scan: &str, number: Option<i32>) -> Result<AttestationStatus> {
    let revision = lookup::find_revision(instance, scan, number)?;
    if !instance.is_on_kafka() {
        instance.log()?.settle(&["ledger"], &mut |_, _| {})?;
    }
    status(&revision)
}

/// For a scan's report: why its signature, or its entry in Rekor, is lacking. It waits until Rekor has been tried.
pub fn unattested(revision: &Revision) -> Result<Vec<String>> {
    let rekor = rekor::state_of_root_once_tried(revision)?;
    Ok(Vec::from_iter(what_is_lacking(revision, rekor.as_ref())))
}

fn what_is_lacking(revision: &Revision, rekor: Option<&RekorState>) -> Option<String> {
    if revision.scored.root.signatures.is_empty() {
        let why =
            "the signing key could not be read when it was scored; `proofline export` signs it once the key is back";
        return Some(why.to_owned());
    }
    rekor?.unattested()
}

/// Checks a revision's signatures with the key that is recorded beside them.
pub(crate) fn check_signatures(revision: &Revision) -> SignatureCheck {
    let key = PublicKey::all_in_pem(&revision.scored.public_key).pop();
    SignatureCheck {
        verified: key.as_ref().is_some_and(|key| is_signed_by(&revision.scored, key)),
        key_id: key.as_ref().map(PublicKey::id),
        is_own_key: None,
        status: None,
    }
}

/// The same, with how the revision stands and whether the key is one of this instance's.
pub fn check(revision: &Revision, status: AttestationStatus) -> Result<SignatureCheck> {
    let mut check = check_signatures(revision);
    if revision.instance.key_file().path.exists() {
        let own_keys = keys::public_keys(revision.instance)?;
        check.is_own_key = Some(own_keys.iter().any(|key| Some(key.id()) == check.key_id));
    }
    check.status = Some(status);
    Ok(check)
}

fn is_signed_by(scored: &ImageScored, key: &PublicKey) -> bool {
    let Some(manifest) = dsse::verify(&scored.manifest, dsse::MANIFEST_TYPE, key) else { return false };
    let Some(root) = dsse::verify(&scored.root, dsse::PROOF_ROOT_TYPE, key) else { return false };
    let Ok(stated) = serde_json::from_slice::<ProofRoot>(root) else { return false };
    Digest::of(root) == scored.proof_root && Digest::of(manifest) == stated.manifest && stated.score == scored.score
}
