//! What each revision of a scan changed, and why.

use crate::revision::Revision;
use anyhow::Result;
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_schemas::assessment::Basis;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::change::FindingChange;
use proofline_schemas::events::FindingsScored;
use proofline_schemas::evidence::EvidenceRef;
use proofline_schemas::report::{Finding, Verdict};
use proofline_schemas::{Digest, Score, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "HistoryEntry")]
pub struct Entry {
    pub revision: i32,
    pub at: Timestamp,
    pub score: Score,
    pub verdict: Verdict,
    pub proof_root: Digest,
    /// The feeds, policy and evidence that differ from the revision before.
    pub causes: Vec<String>,
    /// The largest change of score first.
    pub changes: Vec<FindingChange>,
}

pub fn history(catalog: Reader, blobs: &Blobs, scan: &ScanSummary) -> Result<Vec<Entry>> {
    let (mut entries, mut findings, mut last) = (Vec::new(), BTreeMap::<String, Finding>::new(), None);
    let revisions = catalog.revisions(scan)?;
    for entry in &revisions {
        let mut changes = Vec::new();
        // A lone revision has nothing to be compared with.
        for position in entry.findings.iter().filter(|_| revisions.len() > 1) {
            let FindingsScored { changed, removed, .. } = catalog.log.event_at(position)?.body;
            changes
                .extend(removed.iter().filter_map(|key| FindingChange::between(findings.remove(key).as_ref(), None)));
            for scored in changed {
                changes.extend(FindingChange::between(findings.get(&scored.finding.key), Some(&scored.finding)));
                findings.insert(scored.finding.key.clone(), scored.finding);
            }
        }
        changes.retain(|_| last.is_some());
        changes.sort_by_key(|change| std::cmp::Reverse(change.delta.max(-change.delta)));
        let revision = Revision::load(catalog, blobs, scan.clone(), Some(entry.revision))?;
        let basis = revision.basis()?;
        let causes = last.as_ref().map_or(vec!["the first scan".to_owned()], |before| causes(before, &basis));
        let (score, verdict) = (entry.score, revision.scored.verdict);
        entries.push(Entry {
            revision: entry.revision,
            at: entry.at,
            score,
            verdict,
            proof_root: entry.proof_root,
            causes,
            changes,
        });
        last = Some(basis);
    }
    Ok(entries)
}

fn causes(before: &Basis, after: &Basis) -> Vec<String> {
    let feeds = after
        .feeds
        .iter()
        .filter(|feed| !before.feeds.contains(feed))
        .map(|feed| format!("the {} feed of {}", feed.name, feed.as_of));
    let policy = (before.policy != after.policy).then(|| "a new policy".to_owned());
    let only_in = |basis: &Basis, other: &Basis| {
        basis.evidence.iter().filter(|piece| !other.evidence.contains(piece)).cloned().collect::<Vec<_>>()
    };
    let described = |pieces: Vec<EvidenceRef>, what: &str| {
        pieces.iter().map(|piece| format!("{} evidence {what}", piece.kind)).collect::<BTreeSet<_>>()
    };
    let evidence = described(only_in(after, before), "was added")
        .into_iter()
        .chain(described(only_in(before, after), "expired or was superseded"));
    let causes: Vec<_> = feeds.chain(policy).chain(evidence).collect();
    if causes.is_empty() { vec!["a new analysis".to_owned()] } else { causes }
}
