//! Submissions to Rekor, and how each stands. Where Rekor is not set up, everything here is empty.

use crate::instance::Instance;
use crate::keys::public_keys;
use crate::revision::Revision;
use crate::waiting;
use anyhow::Result;
use proofline_api::proofs::{RekorState, RekorStatus};
use proofline_audit::attestation::Attestation;
use proofline_core::LogExt;
use proofline_rekor::Outcome;
use proofline_schemas::events::{Context, SubmissionRequested};
use proofline_schemas::{Digest, Timestamp};
use std::time::Duration;

/// A submission, or why Rekor would not take it.
type Submission = Result<SubmissionRequested, &'static str>;

/// What the attestations of one image, binary or export are logged under.
pub struct LogSubject {
    pub digest: Digest,
    pub content: String,
    pub at: Timestamp,
}

/// Submits each attestation, and waits until they have been tried. Edge bundles past the configured limit are left out,
/// so they must come last.
pub fn submit(instance: &Instance, subject: &LogSubject, attestations: &[Attestation]) -> Result<Vec<RekorState>> {
    let Some(settings) = &instance.config.rekor else { return Ok(Vec::new()) };
    let keys = public_keys(instance)?;
    let others = attestations.iter().filter(|attestation| !attestation.name.starts_with("edges")).count();
    let mut submissions = Vec::new();
    for attestation in attestations.iter().take(settings.edge_bundles.saturating_add(others)) {
        // A binary's richgraph is logged under the key that `binary submit` gives it.
        let content = match attestation.name.as_str() {
            "graph" => subject.content.clone(),
            name => format!("{}/{name}", subject.content),
        };
        let key = proofline_rekor::submission_key(&instance.tenant, subject.digest, content, subject.at);
        submissions.push(proofline_rekor::submission(key, &attestation.envelope, &keys));
    }

    let log = instance.log()?;
    for submission in submissions.iter().flatten() {
        if proofline_rekor::outcome(log, submission)?.is_none() {
            log.publish(&Context::of_tenant(&instance.tenant), submission.clone())?;
        }
    }
    states_once_tried(instance, settings, &submissions)
}

/// How a revision's proof root stands now.
pub fn state_of_root(revision: &Revision) -> Result<Option<RekorState>> {
    if revision.instance.config.rekor.is_none() {
        return Ok(None);
    }
    Ok(Some(state(revision.instance, &submission_of_root(revision))?))
}

/// The same, once Rekor has been tried.
pub fn state_of_root_once_tried(revision: &Revision) -> Result<Option<RekorState>> {
    let Some(settings) = &revision.instance.config.rekor else { return Ok(None) };
    Ok(states_once_tried(revision.instance, settings, &[submission_of_root(revision)])?.pop())
}

fn submission_of_root(revision: &Revision) -> Submission {
    proofline_rekor::submission_of_score(&revision.instance.tenant, &revision.scored)
}

/// Waits for no longer than the config file allows.
fn states_once_tried(
    instance: &Instance,
    settings: &proofline_rekor::Settings,
    submissions: &[Submission],
) -> Result<Vec<RekorState>> {
    let log = instance.log()?;
    let states = || submissions.iter().map(|submission| state(instance, submission)).collect::<Result<Vec<_>>>();
    let tried = waiting::poll(log, Duration::from_secs(settings.wait_seconds.into()), || {
        // With nothing left to consume, a submission that has not been tried stands behind one that was deferred.
        let is_idle = waiting::is_idle(log, "rekor")?;
        let states = states()?;
        let is_any_queued = states.iter().any(|state| state.status == RekorStatus::Queued);
        Ok(if is_idle || !is_any_queued { Some(states) } else { None })
    })?;
    match tried {
        Some(states) => Ok(states),
        None => states(),
    }
}

fn state(instance: &Instance, submission: &Submission) -> Result<RekorState> {
    let key = submission.as_ref().ok().map(|submission| submission.key.clone());
    let without_entry = |status, reason: String| RekorState {
        status,
        key: key.clone(),
        log_index: None,
        reason: Some(reason),
        entry: None,
    };
    let submission = match submission {
        Ok(submission) => submission,
        Err(reason) => return Ok(without_entry(RekorStatus::Refused, reason.to_string())),
    };
    Ok(match proofline_rekor::outcome(instance.log()?, submission)? {
        Some(Outcome::Logged(entry)) => RekorState {
            status: RekorStatus::Logged,
            key,
            log_index: Some(entry.index()),
            reason: None,
            entry: Some(*entry),
        },
        Some(Outcome::Deferred(reason)) => {
            without_entry(RekorStatus::Deferred, format!("{reason}; it will be tried again"))
        }
        None => without_entry(RekorStatus::Queued, "it is waiting for its turn".to_owned()),
    })
}
