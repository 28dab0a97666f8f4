//! The signing key. A use case signs with it where it is at hand, and otherwise asks the ledger's worker to.

use crate::instance::Instance;
use crate::revision::Revision;
use crate::waiting;
use anyhow::{Context as _, Result, bail, ensure};
use proofline_core::{Lag, Log, LogExt};
use proofline_ledger::Answer;
use proofline_proof::dsse;
use proofline_proof::keys::{Algorithm, PublicKey, SigningKey};
use proofline_schemas::events::{Context, SigningRequested};
use proofline_schemas::proof::{DsseEnvelope, DsseSignature};
use std::path::PathBuf;
use std::time::Duration;

/// How long the ledger's worker may take.
pub(crate) const LEDGER_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const LEDGER_ADVICE: &str = "`proofline topology status` shows whether a ledger worker runs";

/// With no algorithm, it is Ed25519, or P-256 where Rekor is set up.
pub fn generate(instance: &Instance, algorithm: Option<Algorithm>) -> Result<()> {
    let path = &instance.key_file().path;
    ensure!(
        !path.exists(),
        "{} exists already, and is never replaced; `proofline keys rotate` retires it",
        path.display()
    );
    SigningKey::generate(algorithm.unwrap_or(instance.config.key_algorithm()))?.save(path)?;
    instance.reporter.note("Wrote", &path.display().to_string());
    Ok(())
}

/// With no algorithm, the new key has that of the old.
pub fn rotate(instance: &Instance, algorithm: Option<Algorithm>) -> Result<()> {
    let file = instance.key_file();
    let path = file.path.display();
    ensure!(file.path.exists(), "there is no key at {path} to retire; `proofline keys generate` makes the first");
    let old_algorithm = file.load()?.algorithm();
    file.rotate(&SigningKey::generate(algorithm.unwrap_or(old_algorithm))?)?;
    let retired = file.retired_path();
    instance.reporter.note("Replaced", &format!("{path}; the earlier public keys are in {}", retired.display()));
    Ok(())
}

/// The key that signs now, and then those before it. A machine with no private key takes the log's word for them.
pub fn public_keys(instance: &Instance) -> Result<Vec<PublicKey>> {
    if signs_here(instance) {
        return Ok(instance.key_file().public_keys()?);
    }
    let catalog = instance.settled_catalog()?;
    let mut keys = Vec::new();
    if let Some(latest) = catalog.scans("")?.into_iter().max_by_key(|scan| scan.updated_at) {
        keys = PublicKey::all_in_pem(&Revision::load(instance, latest, None)?.scored.public_key);
    }
    for key in proofline_ledger::Reader::new(catalog.log).keys()? {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    ensure!(!keys.is_empty(), "this machine has no signing key, and nothing has been signed yet");
    Ok(keys)
}

/// Every public key in these PEM files. Each must hold at least one.
pub fn read_public_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>> {
    let mut keys = Vec::new();
    for path in paths {
        keys.extend(proofline_pipeline::read_public_keys(path)?);
    }
    Ok(keys)
}

fn signs_here(instance: &Instance) -> bool {
    !instance.is_on_kafka() || instance.key_file().path.exists()
}

/// Adds a signature to each envelope.
pub(crate) fn sign(instance: &Instance, envelopes: Vec<&mut DsseEnvelope>) -> Result<()> {
    let signatures = if signs_here(instance) {
        let key = instance.key_file().load()?;
        envelopes.iter().map(|envelope| dsse::signature(&key, envelope)).collect()
    } else {
        ask_ledger_to_sign(instance, &envelopes)?
    };
    for (envelope, signature) in envelopes.into_iter().zip(signatures) {
        envelope.signatures.push(signature);
    }
    Ok(())
}

/// Any request, even an empty one, also makes the ledger sign a checkpoint of the leaves that have none.
pub(crate) fn ask_ledger_to_sign(instance: &Instance, envelopes: &[&mut DsseEnvelope]) -> Result<Vec<DsseSignature>> {
    let log = instance.log()?;
    let envelopes = instance.blobs().put_document(&envelopes)?;
    let hash = envelopes.hash;
    log.publish(&Context::shared(), SigningRequested { envelopes })?;
    // An answer to the same request may be there from before, by a key that has been retired since.
    let end = lag_of_requests(log)?.map_or(0, |lag| lag.end);
    let answer = waiting::poll(log, LEDGER_TIMEOUT, || match lag_of_requests(log)? {
        Some(lag) if lag.next < end => Ok(None),
        _ => Ok(proofline_ledger::Reader::new(log).answer(hash)?),
    })?;
    match answer.with_context(|| format!("the ledger has not answered a request to sign; {LEDGER_ADVICE}"))? {
        Answer::Refused(reason) => bail!("the ledger cannot sign: {reason}"),
        Answer::Signed { key, signatures } => {
            ensure!(!PublicKey::all_in_pem(&key).is_empty(), "the ledger's public key cannot be read");
            Ok(signatures)
        }
    }
}

fn lag_of_requests(log: &dyn Log) -> Result<Option<Lag>> {
    Ok(log.lag("ledger")?.into_iter().find(|lag| lag.topic == "signing-requests"))
}
