//! Who vouches for a revision: its signature, the ledger, and Rekor where that is set up.

use super::wait_for;
use crate::replay::revision_leaf;
use crate::revision::Revision;
use crate::site::Site;
use anyhow::Result;
use proofline_audit::rekor::LogEntry;
use proofline_core::LogExt;
use proofline_rekor::Outcome;
use proofline_schemas::events::{Context, SubmissionRequested};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Standing {
    /// The key that signed the proof root, if one did.
    pub key_id: Option<String>,
    /// Its place in the ledger, once a signed checkpoint covers it.
    pub ledger_index: Option<u64>,
    /// Absent where Rekor is not set up.
    pub rekor: Option<RekorStanding>,
    /// What is lacking, in words. Empty once the revision is fully attested.
    pub unattested: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RekorStanding {
    pub status: RekorStatus,
    /// The idempotent key of the submission.
    pub key: Option<String>,
    pub log_index: Option<u64>,
    /// Why there is no entry.
    pub reason: Option<String>,
    #[serde(skip)]
    pub entry: Option<LogEntry>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RekorStatus {
    Logged,
    /// It has not been tried yet.
    Queued,
    /// It failed, and is being tried again.
    Deferred,
    /// Rekor would not take its signature.
    Refused,
}

/// A submission, or why Rekor would not take it.
pub type Submission = Result<SubmissionRequested, &'static str>;

impl RekorStanding {
    fn read(site: &Site, submission: &Submission) -> Result<Self> {
        let (status, entry, reason) = match submission
            .as_ref()
            .map(|it| proofline_rekor::outcome(site.log()?, it).map_err(anyhow::Error::from))
        {
            Err(reason) => (RekorStatus::Refused, None, Some(reason.to_string())),
            Ok(outcome) => match outcome? {
                Some(Outcome::Logged(entry)) => (RekorStatus::Logged, Some(*entry), None),
                Some(Outcome::Deferred(reason)) => {
                    (RekorStatus::Deferred, None, Some(format!("{reason}; it will be tried again")))
                }
                None => (RekorStatus::Queued, None, Some("it is waiting for its turn".to_owned())),
            },
        };
        let key = submission.as_ref().ok().map(|submission| submission.key.clone());
        Ok(Self { status, key, log_index: entry.as_ref().map(LogEntry::index), reason, entry })
    }

    /// Waits, for as long as the config file allows, until each has been tried. Empty where Rekor is not set up.
    fn once_tried(site: &Site, submissions: &[Submission]) -> Result<Vec<Self>> {
        let Some(settings) = &site.config.rekor else { return Ok(Vec::new()) };
        let (log, read) =
            (site.log()?, || submissions.iter().map(|it| Self::read(site, it)).collect::<Result<Vec<_>>>());
        let tried = wait_for(log, Duration::from_secs(settings.wait_seconds.into()), || {
            // With nothing left to consume, one that has not been tried stands behind one that was deferred.
            let is_idle = log.lag("rekor")?.iter().all(|lag| lag.next == lag.end);
            Ok(Some(read()?).filter(|all| is_idle || all.iter().all(|it| it.status != RekorStatus::Queued)))
        })?;
        tried.map_or_else(read, Ok)
    }

    /// Of a revision's proof root, once it has been tried.
    pub fn of(site: &Site, revision: &Revision) -> Result<Option<Self>> {
        match site.config.rekor {
            Some(_) => Ok(Self::once_tried(site, &[root_submission(revision)])?.pop()),
            None => Ok(None),
        }
    }

    /// Queues the submissions, and waits until they have been tried. Empty where Rekor is not set up.
    pub fn submit(site: &Site, submissions: &[Submission]) -> Result<Vec<Self>> {
        for submission in submissions.iter().flatten().filter(|_| site.config.rekor.is_some()) {
            if proofline_rekor::outcome(site.log()?, submission)?.is_none() {
                site.log()?.publish(&Context::of_tenant(&site.tenant), submission.clone())?;
            }
        }
        Self::once_tried(site, submissions)
    }

    pub fn lack(&self) -> Option<String> {
        self.reason.as_ref().map(|reason| format!("Rekor has no entry: {reason}"))
    }
}

fn root_submission(revision: &Revision) -> Submission {
    proofline_rekor::submission_of_score(revision.catalog.tenant, &revision.scored)
}

fn lacks(revision: &Revision, rekor: Option<&RekorStanding>) -> Vec<String> {
    if revision.scored.root.signatures.is_empty() {
        return vec![
            "the signing key could not be read when it was scored; `proofline export` signs it once the key is back"
                .into(),
        ];
    }
    rekor.and_then(RekorStanding::lack).into_iter().collect()
}

/// For a scan's report: whether its signature, or its entry in Rekor, is lacking. It waits for Rekor, if that is set up.
pub fn unattested(site: &Site, revision: &Revision) -> Result<Vec<String>> {
    Ok(lacks(revision, RekorStanding::of(site, revision)?.as_ref()))
}

/// As things stand now. It waits for nothing.
pub fn standing(site: &Site, revision: &Revision) -> Result<Standing> {
    let rekor =
        site.config.rekor.as_ref().map(|_| RekorStanding::read(site, &root_submission(revision))).transpose()?;
    let ledger_index = proofline_ledger::Reader::new(site.log()?).index(&revision_leaf(revision))?;
    let mut unattested = lacks(revision, rekor.as_ref());
    unattested.extend(ledger_index.is_none().then(|| "no checkpoint of the ledger covers it yet".to_owned()));
    let key_id = revision.scored.root.signatures.first().map(|signature| signature.keyid.clone());
    Ok(Standing { key_id, ledger_index, rekor, unattested })
}
