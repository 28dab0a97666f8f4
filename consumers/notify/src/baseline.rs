//! What an endpoint was last told of a scan. Changes are measured from that and not from the day before, so a score
//! that wobbles is never news, and one that creeps is news once.

use crate::Endpoint;
use crate::digest::Pending;
use proofline_follow::Revision;
use proofline_schemas::Digest;
use proofline_schemas::Score;
use proofline_schemas::change::FindingChange;
use proofline_schemas::reach::{ReachReason, Reachability};
use proofline_schemas::report::{Finding, FindingStatus, Verdict};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Baseline {
    pub image: String,
    pub verdict: Option<Verdict>,
    findings: BTreeMap<String, Reported>,
}

/// A finding as it was last reported. Only the parts that a message speaks of are kept.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reported {
    id: String,
    package: String,
    score: Score,
    cvss: Score,
    epss: Option<Score>,
    kev: bool,
    reach: ReachReason,
    fix: Option<String>,
    status: FindingStatus,
    proof: Digest,
}

/// A finding that has moved since the last digest.
#[derive(Serialize, Deserialize)]
pub struct Moved {
    before: Option<Reported>,
    after: Option<Finding>,
}

impl Reported {
    fn of(finding: &Finding) -> Self {
        Self {
            id: finding.id.clone(),
            package: finding.package.clone(),
            score: finding.score,
            cvss: finding.cvss,
            epss: finding.epss,
            kev: finding.kev,
            reach: finding.reachability_reason,
            fix: finding.fixed_version.clone(),
            status: finding.status,
            proof: finding.proof_ref,
        }
    }

    /// `finding` as it was then.
    fn applied_to(&self, finding: &Finding) -> Finding {
        Finding {
            score: self.score,
            cvss: self.cvss,
            epss: self.epss,
            kev: self.kev,
            reachability_reason: self.reach,
            fixed_version: self.fix.clone(),
            status: self.status,
            proof_ref: self.proof,
            ..finding.clone()
        }
    }

    /// The score that counts, which is zero for a suppressed finding.
    fn counted(&self) -> Score {
        if self.status == FindingStatus::Open { self.score } else { Score::ZERO }
    }
}

fn is_news(before: Option<&Reported>, after: Option<&Reported>, endpoint: &Endpoint) -> bool {
    let from = before.map_or(Score::ZERO, Reported::counted);
    let to = after.map_or(Score::ZERO, Reported::counted);
    if from.max(to) < endpoint.min_score {
        return false;
    }
    let moved_far = from != to && from.max(to) - from.min(to) >= endpoint.min_change;
    let gained =
        |holds: fn(&Reported) -> bool| to > Score::ZERO && after.is_some_and(holds) && !before.is_some_and(holds);
    moved_far
        || gained(|finding| finding.kev)
        || gained(|finding| finding.reach.class() == Reachability::Reachable)
        || gained(|finding| finding.fix.is_some())
}

pub struct DescribedChange {
    pub change: FindingChange,
    /// The score that the change ends on.
    pub score: Score,
}

impl Moved {
    /// The change in words, unless the finding has moved back since.
    pub fn describe(&self, endpoint: &Endpoint) -> Option<DescribedChange> {
        let now = self.after.as_ref().map(Reported::of);
        if !is_news(self.before.as_ref(), now.as_ref(), endpoint) {
            return None;
        }
        let change = match &self.after {
            Some(after) => {
                let before = self.before.as_ref().map(|before| before.applied_to(after));
                FindingChange::between(before.as_ref(), Some(after))?
            }
            None => {
                let before = self.before.as_ref()?;
                FindingChange::gone(&before.id, &before.package, before.counted(), before.proof)
            }
        };
        Some(DescribedChange { change, score: now.as_ref().map_or(Score::ZERO, Reported::counted) })
    }
}

impl Baseline {
    /// Takes in a revision, and adds what is news to `pending`. Returns whether `pending` changed.
    pub fn revise(&mut self, revision: &Revision, endpoint: &Endpoint, pending: &mut Pending) -> bool {
        let verdict = revision.scored.verdict;
        let verdict_before = self.verdict.replace(verdict);
        let mut changed = verdict_before.unwrap_or(Verdict::Pass) != verdict;
        if changed {
            pending.verdict_before.get_or_insert(verdict_before.into());
        }
        let is_new_image = verdict_before.is_none();
        for (key, after) in revision.finding_changes() {
            let reported = self.findings.get(key);
            let now = after.map(Reported::of);
            // A new image is one line, whatever it holds.
            let is_news =
                !is_new_image && (pending.findings.contains_key(key) || is_news(reported, now.as_ref(), endpoint));
            if is_news {
                let first_move = Moved { before: reported.cloned(), after: None };
                pending.findings.entry(key.clone()).or_insert(first_move).after = after.cloned();
                changed = true;
            }
            let Some(now) = now else {
                self.findings.remove(key);
                continue;
            };
            if is_news || reported.is_none() {
                self.findings.insert(key.clone(), now);
            }
        }
        changed || pending.verdict_before.is_some()
    }
}
