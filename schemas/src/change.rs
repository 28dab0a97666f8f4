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

impl FindingChange {
    /// `None` if nothing that a reader would notice differs.
    pub fn between(before: Option<&Finding>, after: Option<&Finding>) -> Option<Self> {
        let counted = |finding: Option<&Finding>| {
            finding.filter(|finding| finding.is_open()).map_or(Score::ZERO, |finding| finding.score)
        };
        let (named, delta) = (after.or(before)?, counted(after) - counted(before));
        let mut parts = match (before, after) {
            (Some(before), Some(after)) => differences(before, after),
            (None, _) => vec!["it is new".to_owned()],
            (_, None) => vec!["it is gone".to_owned()],
        };
        match delta.max(-delta) {
            Score::ZERO => {}
            size if size < Score::hundredths(1) => parts.push(format!("score {delta:+}")),
            _ => parts.push(format!("score {delta:+.2}")),
        }
        let (proof_before, proof_after) =
            (before.map(|finding| finding.proof_ref), after.map(|finding| finding.proof_ref));
        let (id, package) = (named.id.clone(), named.package.clone());
        (!parts.is_empty()).then(|| Self { id, package, message: parts.join(", "), delta, proof_before, proof_after })
    }
}
