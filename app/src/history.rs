//! What each revision of a scan changed, and why.

use crate::revision::Revision;
use anyhow::Result;
use bytes::Bytes;
use proofline_blobs::Blobs;
use proofline_catalog::Reader;
use proofline_core::LogExt;
use proofline_schemas::assessment::Basis;
use proofline_schemas::catalog::{RevisionEntry, ScanSummary};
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

/// A scan's findings at one revision, by key. Comparing goes on from there.
#[derive(Default)]
pub struct Known {
    pub revision: i32,
    pub findings: BTreeMap<String, Finding>,
}

/// Raise the version whenever an entry would be worded differently.
fn memo_key(scan: &ScanSummary, entry: &RevisionEntry) -> String {
    format!("history/1/{}/{}/{}/{}", scan.scan_id, entry.revision, entry.at.0, entry.proof_root)
}

pub fn history(catalog: Reader, blobs: &Blobs, scan: &ScanSummary) -> Result<Vec<Entry>> {
    Ok(serde_json::from_slice(&json(catalog, blobs, scan)?)?)
}

/// The same in JSON. An entry never changes and costs a reading of every ledger that it changed, so each is memoised.
pub fn json(catalog: Reader, blobs: &Blobs, scan: &ScanSummary) -> Result<Vec<u8>> {
    let revisions = catalog.revisions(scan)?;
    let memos: Option<Vec<_>> = revisions.iter().map(|entry| blobs.memo(&memo_key(scan, entry))).collect();
    let entries = memos.map_or_else(|| compare(catalog, blobs, scan, &revisions, Known::default()), Ok)?;
    Ok([b"[", &*entries.join(&b','), b"]"].concat())
}

/// Memoises the entries after `known`, unless the last one is there already.
pub fn prepare(
    catalog: Reader,
    blobs: &Blobs,
    scan: &ScanSummary,
    revisions: &[RevisionEntry],
    known: impl FnOnce() -> Known,
) -> Result<()> {
    if revisions.last().is_some_and(|last| blobs.memo(&memo_key(scan, last)).is_none()) {
        compare(catalog, blobs, scan, revisions, known())?;
    }
    Ok(())
}

fn compare(
    catalog: Reader,
    blobs: &Blobs,
    scan: &ScanSummary,
    revisions: &[RevisionEntry],
    known: Known,
) -> Result<Vec<Bytes>> {
    let load = |number| Revision::load(catalog, blobs, scan.clone(), Some(number));
    let mut last = (known.revision > 0).then(|| load(known.revision)?.basis()).transpose()?;
    let (mut entries, mut findings) = (Vec::new(), known.findings);
    for entry in revisions.iter().filter(|entry| entry.revision > known.revision) {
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
        let revision = load(entry.revision)?;
        let (basis, verdict) = (revision.basis()?, revision.scored.verdict);
        let causes = last.as_ref().map_or(vec!["the first scan".to_owned()], |before| causes(before, &basis));
        let RevisionEntry { revision, at, score, proof_root, .. } = *entry;
        let json = serde_json::to_vec(&Entry { revision, at, score, verdict, proof_root, causes, changes })?;
        // A store that cannot be written to can still be read.
        let _ = blobs.put_memo(&memo_key(scan, entry), &json);
        entries.push(json.into());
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
