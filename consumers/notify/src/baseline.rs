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
    findings: BTreeMap<String, Told>,
}

/// The parts of a finding that a message speaks of.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Told {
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
    before: Option<Told>,
    after: Option<Finding>,
}

impl Told {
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
    fn recall(&self, finding: &Finding) -> Finding {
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

    fn counted(&self) -> Score {
        if self.status == FindingStatus::Open { self.score } else { Score::ZERO }
    }
}

fn is_news(before: Option<&Told>, after: Option<&Told>, endpoint: &Endpoint) -> bool {
    let [from, to] = [before, after].map(|told| told.map_or(Score::ZERO, Told::counted));
    let gained = |holds: fn(&Told) -> bool| to > Score::ZERO && after.is_some_and(holds) && !before.is_some_and(holds);
    from.max(to) >= endpoint.min_score
        && ((from != to && from.max(to) - from.min(to) >= endpoint.min_change)
            || gained(|told| told.kev)
            || gained(|told| told.reach.class() == Reachability::Reachable)
            || gained(|told| told.fix.is_some()))
}

impl Moved {
    /// The change in words and the score that it ends on, unless it has moved back since.
    pub fn describe(&self, endpoint: &Endpoint) -> Option<(FindingChange, Score)> {
        let now = self.after.as_ref().map(Told::of);
        let change = match (&self.before, &self.after) {
            _ if !is_news(self.before.as_ref(), now.as_ref(), endpoint) => None,
            (before, Some(after)) => {
                FindingChange::between(before.as_ref().map(|it| it.recall(after)).as_ref(), Some(after))
            }
            (before, None) => {
                before.as_ref().map(|it| FindingChange::gone(&it.id, &it.package, it.counted(), it.proof))
            }
        };
        Some((change?, now.as_ref().map_or(Score::ZERO, Told::counted)))
    }
}

impl Baseline {
    /// Takes in a revision, and adds what is news to `pending`. Returns whether `pending` changed.
    pub fn revise(&mut self, revision: &Revision, endpoint: &Endpoint, pending: &mut Pending) -> bool {
        let (before, verdict) = (self.verdict.replace(revision.scored.verdict), revision.scored.verdict);
        let mut changed = before.unwrap_or(Verdict::Pass) != verdict;
        if changed {
            pending.verdict_before.get_or_insert(before.into());
        }
        let present = revision.changed.iter().map(|finding| (&finding.key, Some(finding)));
        for (key, after) in present.chain(revision.removed.iter().map(|key| (key, None))) {
            let (told, now) = (self.findings.get(key), after.map(Told::of));
            // A new image is one line, whatever it holds.
            let is_news =
                before.is_some() && (pending.findings.contains_key(key) || is_news(told, now.as_ref(), endpoint));
            if is_news {
                let moved = pending.findings.entry(key.clone()).or_insert(Moved { before: told.cloned(), after: None });
                (moved.after, changed) = (after.cloned(), true);
            }
            match now {
                Some(now) if is_news || told.is_none() => drop(self.findings.insert(key.clone(), now)),
                Some(_) => {}
                None => drop(self.findings.remove(key)),
            }
        }
        changed || pending.verdict_before.is_some()
    }
}
