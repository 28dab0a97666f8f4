//! The tables. Rows are only ever added, and the views tell which are current.

use crate::table::{Builder, Table};
use proofline_blobs::{BlobError, Blobs};
use proofline_follow::{Answer, Change, Revision, Update};
use proofline_schemas::events::{ImageResult, ImageScored};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::report::{Finding, Unknown};
use proofline_schemas::{Digest, ScanId, Timestamp};

/// An item, with the revision that it belongs to.
pub struct RevisionRow<T> {
    scan: ScanId,
    revision: i32,
    item: T,
}

fn by_revision<T>(rows: &[RevisionRow<T>]) -> Builder<'_, RevisionRow<T>> {
    Builder::of(rows).text("scan_id", |row| Some(row.scan)).integer("revision", |row| row.revision)
}

/// What `items` finds in each revision.
fn gather<'a, T, I: IntoIterator<Item = T>>(
    updates: &'a [Update],
    items: impl Fn(&'a Update, &'a Revision) -> I,
) -> Vec<RevisionRow<T>> {
    let mut rows = Vec::new();
    for update in updates {
        let Change::Revised(revised) = &update.change else { continue };
        let scan = update.scan;
        let revision = revised.scored.revision;
        rows.extend(items(update, revised).into_iter().map(|item| RevisionRow { scan, revision, item }));
    }
    rows
}

/// A result too large for its event is a blob, and `gc` frees that of a revision which has expired.
pub fn unknowns(updates: &[Update], blobs: &Blobs) -> Result<Vec<RevisionRow<Unknown>>, BlobError> {
    let mut rows = Vec::new();
    for RevisionRow { scan, revision, item } in gather(updates, |_, revised| [&revised.scored.result]) {
        match blobs.get_document::<ImageResult>(item) {
            Err(BlobError::Missing(_)) => {}
            result => rows.extend(result?.unknowns.into_iter().map(|scored| RevisionRow {
                scan,
                revision,
                item: scored.unknown,
            })),
        }
    }
    Ok(rows)
}

pub fn tables(updates: &[Update], unknowns: &[RevisionRow<Unknown>]) -> Vec<Table> {
    let scores = gather(updates, |update, revised| [TenantScore { tenant: &update.tenant, scored: &revised.scored }]);
    let findings =
        gather(updates, |_, revised| revised.finding_changes().map(|(key, finding)| ChangedFinding { key, finding }));
    vec![
        revisions(&scores),
        manifests(&scores),
        bundles(&scores),
        finding_changes(&findings),
        ranked_unknowns(unknowns),
        requests(updates),
        retirements(updates),
    ]
}

struct TenantScore<'a> {
    tenant: &'a str,
    scored: &'a ImageScored,
}

struct ChangedFinding<'a> {
    key: &'a str,
    /// `None` if the finding is gone.
    finding: Option<&'a Finding>,
}

fn revisions(rows: &[RevisionRow<TenantScore>]) -> Table {
    by_revision(rows)
        .end_of_key()
        .text("tenant", |row| Some(row.item.tenant))
        .text("image_digest", |row| Some(row.item.scored.image_digest))
        .number("score", |row| Some(row.item.scored.score))
        .text("verdict", |row| Some(row.item.scored.verdict))
        .text("proof_root", |row| Some(row.item.scored.proof_root))
        .integer("open_findings", |row| row.item.scored.findings.open)
        .integer("suppressed_findings", |row| row.item.scored.findings.suppressed)
        .integer("reachable_findings", |row| row.item.scored.findings.reachable)
        .integer("fixable_findings", |row| row.item.scored.findings.fixable)
        .integer("kev_findings", |row| row.item.scored.findings.kev)
        .flag("in_fleet", |row| Some(row.item.scored.in_fleet))
        .time("created_at", |row| row.item.scored.created_at)
        .time("scored_at", |row| row.item.scored.at)
        .named("revisions")
}

fn json(envelope: &DsseEnvelope) -> Option<String> {
    serde_json::to_string(envelope).ok()
}

fn manifests(rows: &[RevisionRow<TenantScore>]) -> Table {
    by_revision(rows)
        .end_of_key()
        .text("manifest_hash", |row| Some(Digest::of(&row.item.scored.manifest.payload.0)))
        .text("manifest_json", |row| std::str::from_utf8(&row.item.scored.manifest.payload.0).ok())
        .text("manifest_dsse_json", |row| json(&row.item.scored.manifest))
        .named("manifests")
}

fn bundles(rows: &[RevisionRow<TenantScore>]) -> Table {
    by_revision(rows)
        .end_of_key()
        .text("root_hash", |row| Some(row.item.scored.proof_root))
        .text("proof_root_dsse_json", |row| json(&row.item.scored.root))
        .text("public_key", |row| Some(&row.item.scored.public_key))
        .named("bundles")
}

/// A finding that is gone has nothing but its key.
fn finding_changes(rows: &[RevisionRow<ChangedFinding>]) -> Table {
    by_revision(rows)
        .text("finding_key", |row| Some(row.item.key))
        .end_of_key()
        .flag("removed", |row| Some(row.item.finding.is_none()))
        .text("id", |row| Some(&row.item.finding?.id))
        .text("package", |row| Some(&row.item.finding?.package))
        .text("version", |row| Some(&row.item.finding?.version))
        .text("purl", |row| row.item.finding?.purl.as_ref())
        .text("fixed_version", |row| row.item.finding?.fixed_version.as_ref())
        .number("score", |row| Some(row.item.finding?.score))
        .text("severity", |row| Some(row.item.finding?.severity))
        .number("cvss", |row| Some(row.item.finding?.cvss))
        .number("epss", |row| row.item.finding?.epss)
        .flag("kev", |row| Some(row.item.finding?.kev))
        .text("reachability", |row| Some(row.item.finding?.reachability))
        .text("reachability_reason", |row| Some(row.item.finding?.reachability_reason))
        .text("tier", |row| Some(row.item.finding?.tier))
        .text("status", |row| Some(row.item.finding?.status))
        .text("reason", |row| row.item.finding?.reason.as_ref())
        .text("proof_ref", |row| Some(row.item.finding?.proof_ref))
        .named("finding_changes")
}

fn ranked_unknowns(rows: &[RevisionRow<Unknown>]) -> Table {
    by_revision(rows)
        .text("id", |row| Some(&row.item.id))
        .end_of_key()
        .text("kind", |row| Some(row.item.kind))
        .text("subject", |row| Some(&row.item.subject))
        .text("purl", |row| row.item.artifact_purl.as_ref())
        .number("score", |row| Some(row.item.score))
        .text("remedy", |row| Some(&row.item.remedy))
        .text("proof_ref", |row| Some(row.item.proof_ref))
        .named("unknowns")
}

fn requests(updates: &[Update]) -> Table {
    struct Row<'a> {
        update: &'a Update,
        answer: Answer<'a>,
    }
    let rows: Vec<_> = updates.iter().filter_map(|update| Some(Row { update, answer: update.answer()? })).collect();
    Builder::of(&rows)
        .text("event_id", |row| Some(row.update.id))
        .end_of_key()
        .text("scan_id", |row| Some(row.update.scan))
        .integer("revision", |row| row.answer.revision)
        .text("image", |row| Some(&row.answer.asked.reference))
        .time("requested_at", |row| row.answer.asked.at)
        .named("requests")
}

fn retirements(updates: &[Update]) -> Table {
    struct Row<'a> {
        update: &'a Update,
        idle_since: Timestamp,
    }
    let mut rows = Vec::new();
    for update in updates {
        if let Change::Retired(retired) = &update.change {
            rows.push(Row { update, idle_since: retired.idle_since });
        }
    }
    Builder::of(&rows)
        .text("event_id", |row| Some(row.update.id))
        .end_of_key()
        .text("scan_id", |row| Some(row.update.scan))
        .time("idle_since", |row| row.idle_since)
        .named("retirements")
}
