//! How a finding differs between two revisions, in words.

use crate::report::Finding;
use crate::{Digest, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FindingChange {
    pub id: String,
    pub package: String,
    /// Such as `EPSS rose from 0.41 to 0.58, score +0.04`.
    pub message: String,
    /// In the score that counts, which is zero for a finding that is suppressed or gone.
    pub delta: Score,
    /// The roots of its breakdowns.
    pub proof_before: Option<Digest>,
    pub proof_after: Option<Digest>,
}

fn moved(name: &str, from: Score, to: Score) -> Option<String> {
    if from == to {
        return None;
    }
    let direction = if to > from { "rose" } else { "fell" };
    Some(format!("{name} {direction} from {from} to {to}"))
}

fn went(name: &str, from: &str, to: &str) -> Option<String> {
    if from == to { None } else { Some(format!("{name} went from {from} to {to}")) }
}

fn differences(before: &Finding, after: &Finding) -> Vec<String> {
    let mut parts = Vec::new();
    parts.extend(moved("CVSS", before.cvss, after.cvss));
    parts.extend(moved("EPSS", before.epss.unwrap_or_default(), after.epss.unwrap_or_default()));
    if before.kev != after.kev {
        let change = if after.kev { "it entered KEV" } else { "it left KEV" };
        parts.push(change.to_owned());
    }
    parts.extend(went("reachability", before.reachability_reason.as_str(), after.reachability_reason.as_str()));
    parts.extend(went("the tier", before.vex.tier.as_str(), after.vex.tier.as_str()));
    parts.extend(went("the gate", before.vex.gate.as_str(), after.vex.gate.as_str()));
    parts.extend(went("the conclusion", before.vex.status.as_str(), after.vex.status.as_str()));
    let fix_before = before.fixed_version.as_deref().unwrap_or("none");
    let fix_after = after.fixed_version.as_deref().unwrap_or("none");
    parts.extend(went("the fix", fix_before, fix_after));
    if before.status != after.status {
        parts.push(match &after.reason {
            Some(why) => format!("it is suppressed ({why})"),
            None => "it is open again".to_owned(),
        });
    }
    parts
}

/// The score that counts, which is zero for a suppressed finding.
fn counted_score(finding: &Finding) -> Score {
    if finding.is_open() { finding.score } else { Score::ZERO }
}

fn score_moved(delta: Score) -> Option<String> {
    match delta.max(-delta) {
        Score::ZERO => None,
        size if size < Score::hundredths(1) => Some(format!("score {delta:+}")),
        _ => Some(format!("score {delta:+.2}")),
    }
}

impl FindingChange {
    /// For a finding of which little is remembered. `counted` is the score that it had.
    pub fn gone(id: &str, package: &str, counted: Score, proof: Digest) -> Self {
        let message = match score_moved(-counted) {
            Some(moved) => format!("it is gone, {moved}"),
            None => "it is gone".to_owned(),
        };
        Self {
            id: id.into(),
            package: package.into(),
            message,
            delta: -counted,
            proof_before: Some(proof),
            proof_after: None,
        }
    }

    /// `None` if nothing that a reader would notice differs.
    pub fn between(before: Option<&Finding>, after: Option<&Finding>) -> Option<Self> {
        let Some(after) = after else {
            return before.map(|last| Self::gone(&last.id, &last.package, counted_score(last), last.proof_ref));
        };
        let delta = counted_score(after) - before.map_or(Score::ZERO, counted_score);
        let mut parts = match before {
            Some(before) => differences(before, after),
            None => vec!["it is new".to_owned()],
        };
        parts.extend(score_moved(delta));
        if parts.is_empty() {
            return None;
        }
        Some(Self {
            id: after.id.clone(),
            package: after.package.clone(),
            message: parts.join(", "),
            delta,
            proof_before: before.map(|finding| finding.proof_ref),
            proof_after: Some(after.proof_ref),
        })
    }
}
