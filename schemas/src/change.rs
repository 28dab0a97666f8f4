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
    /// The roots of its ledgers.
    pub proof_before: Option<Digest>,
    pub proof_after: Option<Digest>,
}

fn differences(before: &Finding, after: &Finding) -> Vec<String> {
    let moved = |name: &str, from: Score, to: Score| {
        (from != to).then(|| format!("{name} {} from {from} to {to}", if to > from { "rose" } else { "fell" }))
    };
    let went = |name: &str, from: &str, to: &str| (from != to).then(|| format!("{name} went from {from} to {to}"));
    let parts = [
        moved("CVSS", before.cvss, after.cvss),
        moved("EPSS", before.epss.unwrap_or_default(), after.epss.unwrap_or_default()),
        (before.kev != after.kev).then(|| if after.kev { "it entered KEV" } else { "it left KEV" }.to_owned()),
        went("reachability", before.reachability_reason.as_str(), after.reachability_reason.as_str()),
        went("the tier", before.vex.tier.as_str(), after.vex.tier.as_str()),
        went("the gate", before.vex.gate.as_str(), after.vex.gate.as_str()),
        went("the conclusion", before.vex.status.as_str(), after.vex.status.as_str()),
        went(
            "the fix",
            before.fixed_version.as_deref().unwrap_or("none"),
            after.fixed_version.as_deref().unwrap_or("none"),
        ),
        (before.status != after.status).then(|| {
            after.reason.as_ref().map_or("it is open again".to_owned(), |why| format!("it is suppressed ({why})"))
        }),
    ];
    parts.into_iter().flatten().collect()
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
        let message = ["it is gone".to_owned()].into_iter().chain(score_moved(-counted)).collect::<Vec<_>>().join(", ");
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
        let counted = |finding: Option<&Finding>| {
            finding.filter(|finding| finding.is_open()).map_or(Score::ZERO, |finding| finding.score)
        };
        let Some(named) = after else {
            return before.map(|last| Self::gone(&last.id, &last.package, counted(before), last.proof_ref));
        };
        let delta = counted(after) - counted(before);
        let mut parts = before.map_or(vec!["it is new".to_owned()], |before| differences(before, named));
        parts.extend(score_moved(delta));
        let (proof_before, proof_after) =
            (before.map(|finding| finding.proof_ref), after.map(|finding| finding.proof_ref));
        let (id, package) = (named.id.clone(), named.package.clone());
        (!parts.is_empty()).then(|| Self { id, package, message: parts.join(", "), delta, proof_before, proof_after })
    }
}
