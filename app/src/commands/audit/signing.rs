//! Signatures for commands: with the private key where it is at hand, and otherwise from the ledger's worker.

use super::wait_for;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::{Context as _, Result, bail};
use proofline_core::LogExt;
use proofline_ledger::Answer;
use proofline_proof::dsse;
use proofline_proof::keys::PublicKey;
use proofline_schemas::events::{Context, SigningRequested};
use proofline_schemas::proof::{DsseEnvelope, DsseSignature};
use std::time::Duration;

/// How long the ledger's worker may take.
pub const LEDGER_PATIENCE: Duration = Duration::from_secs(60);
pub const LEDGER_ADVICE: &str = "`proofline topology status` shows whether a ledger worker runs";

fn has_key(site: &Site) -> bool {
    site.cluster.is_none() || site.parts.key_path.exists()
}

/// Adds a signature to each envelope, and returns the public half of the key that made them.
pub fn sign(site: &Site, envelopes: Vec<&mut DsseEnvelope>) -> Result<PublicKey> {
    let (key, signatures) = if has_key(site) {
        let key = site.parts.signing_key()?;
        (key.public(), envelopes.iter().map(|envelope| dsse::signature(&key, envelope)).collect())
    } else {
        ask_ledger(site, &envelopes)?
    };
    std::iter::zip(envelopes, signatures).for_each(|(envelope, signature)| envelope.signatures.push(signature));
    Ok(key)
}

/// Any request also makes the ledger sign a checkpoint of the leaves that have none.
pub fn ask_ledger(site: &Site, envelopes: &[&mut DsseEnvelope]) -> Result<(PublicKey, Vec<DsseSignature>)> {
    let (log, envelopes) = (site.log()?, site.blobs().put_document(&envelopes)?);
    let hash = envelopes.hash;
    log.publish(&Context::shared(), SigningRequested { envelopes })?;
    // An answer to the same request may be there from before, by a key that has been retired since.
    let requests =
        || Ok::<_, anyhow::Error>(log.lag("ledger")?.into_iter().find(|lag| lag.topic == "signing-requests"));
    let end = requests()?.map_or(0, |lag| lag.end);
    let answer = wait_for(log, LEDGER_PATIENCE, || match requests()? {
        Some(lag) if lag.next < end => Ok(None),
        _ => Ok(proofline_ledger::Reader::new(log).answer(hash)?),
    })?;
    match answer.with_context(|| format!("the ledger has not answered a request to sign; {LEDGER_ADVICE}"))? {
        Answer::Refused(reason) => bail!("the ledger cannot sign: {reason}"),
        Answer::Signed { key, signatures } => {
            Ok((PublicKey::all_in_pem(&key).pop().context("the ledger's public key cannot be read")?, signatures))
        }
    }
}

/// The key that signs now, then those before it. A machine with no private key takes the log's word for them.
pub fn public_keys(site: &Site) -> Result<Vec<PublicKey>> {
    if has_key(site) {
        return Ok(site.parts.key_file().public_keys()?);
    }
    let catalog = site.catalog()?;
    let latest = catalog.scans("")?.into_iter().max_by_key(|scan| scan.updated_at);
    let latest = latest.map(|scan| Revision::load(catalog, site.blobs(), scan, None)).transpose()?;
    let mut keys = latest.map(|latest| PublicKey::all_in_pem(&latest.scored.public_key)).unwrap_or_default();
    let others: Vec<_> =
        proofline_ledger::Reader::new(catalog.log).keys()?.into_iter().filter(|key| !keys.contains(key)).collect();
    keys.extend(others);
    anyhow::ensure!(!keys.is_empty(), "this machine has no signing key, and nothing has been signed yet");
    Ok(keys)
}
