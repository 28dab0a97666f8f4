//! Submits the signature of each proof root, and of each attestation that is asked for, to a Rekor v2 log.
//!
//! A submission that fails is recorded as deferred, and goes back on this processor's own topic, where it is retried
//! until the log takes it.

mod client;
#[cfg(test)]
mod tests;

pub use client::{Settings, describe_metrics};

use client::Client;
use proofline_audit::rekor::{HashedRekord, LogEntry};
use proofline_core::{Fault, Incoming, Log, LogError, Processor, StateStore, Step};
use proofline_proof::keys::PublicKey;
use proofline_schemas::events::{Context, Envelope, ImageScored, SubmissionRequested};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::{Digest, Timestamp};
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display};

/// What became of a submission.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    /// The entry, whose proof has been checked with the log's key.
    Logged(Box<LogEntry>),
    /// Why the first attempt failed.
    Deferred(String),
}

/// `subject` is the hash of an image or a binary, and `content` that of what is said about it.
pub fn submission_key(tenant: &str, subject: Digest, content: impl Display, at: Timestamp) -> String {
    let hour: String = at.to_string().chars().filter(char::is_ascii_digit).take(10).collect();
    format!("submit:{tenant}:{subject}:{content}:{hour}")
}

/// The error says why Rekor would never take the envelope.
pub fn submission(
    key: String,
    envelope: &DsseEnvelope,
    signer: &[PublicKey],
) -> Result<SubmissionRequested, &'static str> {
    let HashedRekord { digest, signature, public_key } = HashedRekord::of(envelope, signer)?;
    Ok(SubmissionRequested { key, digest, signature, public_key })
}

/// The submission of a revision's proof root.
pub fn submission_of_score(tenant: &str, scored: &ImageScored) -> Result<SubmissionRequested, &'static str> {
    let key = submission_key(tenant, scored.image_digest, scored.proof_root, scored.at);
    submission(key, &scored.root, &PublicKey::all_in_pem(&scored.public_key))
}

/// The processor's only store, so its keys need no prefix.
static OUTCOMES: StateStore<OutcomeKey, Outcome> = StateStore::new("rekor", "");

/// A submission's key without its hour, because Rekor refuses the same signature in a later hour too. The hash of the
/// signature is added, because a signing key may be rotated within the hour.
struct OutcomeKey<'a>(&'a SubmissionRequested);

impl Display for OutcomeKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(submission) = self;
        let without_hour = match submission.key.rsplit_once(':') {
            Some((rest, _hour)) => rest,
            None => &submission.key,
        };
        write!(f, "{without_hour}/{}", Digest::of(&submission.signature.0).hex())
    }
}

/// `None` until the processor has tried it.
pub fn outcome(log: &dyn Log, submission: &SubmissionRequested) -> Result<Option<Outcome>, LogError> {
    OUTCOMES.read(log, &OutcomeKey(submission))
}

pub struct RekorProcessor {
    client: Client,
}

impl RekorProcessor {
    pub fn new(settings: Settings, log_keys: Vec<PublicKey>) -> Self {
        Self { client: Client::new(settings, log_keys) }
    }

    fn submit(&self, context: Context, submission: SubmissionRequested, step: &mut Step) -> Result<(), Fault> {
        let key = OutcomeKey(&submission);
        let known = OUTCOMES.get(step, &key)?;
        if let Some(Outcome::Logged(_)) = known {
            return Ok(());
        }
        let SubmissionRequested { digest, signature, public_key, .. } = submission.clone();
        match self.client.submit(&HashedRekord { digest, signature, public_key }) {
            Ok(entry) => OUTCOMES.put(step, &key, &Outcome::Logged(entry.into())),
            Err(reason) if known.is_some() => return Err(Fault::Defer(reason)),
            Err(reason) => {
                OUTCOMES.put(step, &key, &Outcome::Deferred(reason));
                step.emit(&Context { request_id: None, ..context }, None, submission)?;
            }
        }
        Ok(())
    }
}

impl Processor for RekorProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if input.is::<SubmissionRequested>() {
            let Envelope { header, body } = input.decode()?;
            self.submit(header.context, body, step)
        } else if input.is::<ImageScored>() {
            let Envelope { header, body } = input.decode()?;
            match submission_of_score(&header.context.tenant, &body) {
                Ok(submission) => self.submit(header.context, submission, step),
                // Whoever asks about a score that cannot be submitted is told why, from the score itself.
                Err(_) => Ok(()),
            }
        } else {
            Ok(())
        }
    }
}
