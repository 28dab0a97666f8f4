//! What each revision of a scan changed, and why.
//!
//! An entry never changes, and making it reads every finding that its revision changed. So each is kept as a memo.

use crate::instance::Instance;
use crate::revision::Revision;
use anyhow::Result;
use bytes::Bytes;
use proofline_api::reports::HistoryEntry;
use proofline_core::LogExt;
use proofline_schemas::assessment::Basis;
use proofline_schemas::catalog::{RevisionEntry, ScanSummary};
use proofline_schemas::change::FindingChange;
use proofline_schemas::events::FindingsScored;
use proofline_schemas::report::Finding;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

/// A scan's findings at one revision, by key. Comparing goes on from there. The default is before the first revision.
#[derive(Default)]
pub(crate) struct Baseline {
    pub revision: i32,
    pub findings: BTreeMap<String, Finding>,
}

/// Raise the version whenever an entry would be worded differently.
fn memo_key(scan: &ScanSummary, entry: &RevisionEntry) -> String {
    format!("history/1/{}/{}/{}/{}", scan.scan_id, entry.revision, entry.at.0, entry.proof_root)
}

/// The oldest first.
pub fn of_scan(instance: &Instance, scan: &ScanSummary) -> Result<Vec<HistoryEntry>> {
    Ok(serde_json::from_slice(&as_json(instance, scan)?)?)
}

/// The same as a JSON array, joined from the memos with no parsing.
pub fn as_json(instance: &Instance, scan: &ScanSummary) -> Result<Vec<u8>> {
    let revisions = instance.catalog()?.revisions(scan)?;
    let memos: Option<Vec<_>> = revisions.iter().map(|entry| instance.blobs().memo(&memo_key(scan, entry))).collect();
    let entries = match memos {
        Some(entries) => entries,
        None => compute_entries(instance, scan, &revisions, Baseline::default())?,
    };
    Ok([b"[", &*entries.join(&b','), b"]"].concat())
}

/// Makes the memos of the entries after a baseline, unless the last one is there already.
pub(crate) fn prepare(
    instance: &Instance,
    scan: &ScanSummary,
    revisions: &[RevisionEntry],
    baseline: impl FnOnce() -> Baseline,
) -> Result<()> {
    if revisions.last().is_some_and(|last| instance.blobs().memo(&memo_key(scan, last)).is_none()) {
        compute_entries(instance, scan, revisions, baseline())?;
    }
    Ok(())
}

fn compute_entries(
    instance: &Instance,
    scan: &ScanSummary,
    revisions: &[RevisionEntry],
    baseline: Baseline,
) -> Result<Vec<Bytes>> {
    let load = |number| Revision::load(instance, scan.clone(), Some(number));
    let mut findings = baseline.findings;
    let mut earlier_basis = if baseline.revision > 0 { Some(load(baseline.revision)?.basis()?) } else { None };
    let mut entries = Vec::new();
    for entry in revisions.iter().filter(|entry| entry.revision > baseline.revision) {
        // A lone revision has nothing to be compared with, so its findings are not read.
        let changes = if revisions.len() > 1 { apply_changes(instance, entry, &mut findings)? } else { Vec::new() };
        let revision = load(entry.revision)?;
        let basis = revision.basis()?;
        let mut described = HistoryEntry {
            revision: entry.revision,
            at: entry.at,
            score: entry.score,
            verdict: revision.scored.verdict,
            proof_root: entry.proof_root,
            causes: vec!["the first scan".to_owned()],
            changes: Vec::new(),
        };
        if let Some(earlier) = &earlier_basis {
            described.causes = causes(earlier, &basis);
            described.changes = changes;
        }
        let json = serde_json::to_vec(&described)?;
        // A store that cannot be written to can still be read.
        let _ = instance.blobs().put_memo(&memo_key(scan, entry), &json);
        entries.push(json.into());
        earlier_basis = Some(basis);
    }
    Ok(entries)
}

/// Brings `findings` up to a revision, and returns what changed, the largest change first.
fn apply_changes(
    instance: &Instance,
    entry: &RevisionEntry,
    findings: &mut BTreeMap<String, Finding>,
) -> Result<Vec<FindingChange>> {
    let mut changes = Vec::new();
    for position in &entry.findings {
        let FindingsScored { changed, removed, .. } = instance.log()?.event_at(position)?.body;
        for key in removed {
            changes.extend(FindingChange::between(findings.remove(&key).as_ref(), None));
        }
        for scored in changed {
            changes.extend(FindingChange::between(findings.get(&scored.finding.key), Some(&scored.finding)));
            findings.insert(scored.finding.key.clone(), scored.finding);
        }
    }
    changes.sort_by_key(|change| Reverse(change.delta.max(-change.delta)));
    Ok(changes)
}

fn causes(before: &Basis, after: &Basis) -> Vec<String> {
    let mut causes = Vec::new();
    for feed in after.feeds.iter().filter(|feed| !before.feeds.contains(feed)) {
        causes.push(format!("the {} feed of {}", feed.name, feed.as_of));
    }
    if before.policy != after.policy {
        causes.push("a new policy".to_owned());
    }
    causes.extend(describe_evidence_only_in(after, before, "was added"));
    causes.extend(describe_evidence_only_in(before, after, "expired or was superseded"));
    if causes.is_empty() {
        causes.push("a new analysis".to_owned());
    }
    causes
}

/// One line for each kind of evidence.
fn describe_evidence_only_in(basis: &Basis, other: &Basis, what_happened: &str) -> BTreeSet<String> {
    let pieces = basis.evidence.iter().filter(|piece| !other.evidence.contains(piece));
    pieces.map(|piece| format!("{} evidence {what_happened}", piece.kind)).collect()
}
