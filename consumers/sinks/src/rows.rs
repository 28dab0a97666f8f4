//! The tables. Rows are only ever added, and the views tell which are current.

use crate::table::{Builder, Table};
use proofline_blobs::{BlobError, Blobs};
use proofline_follow::{Revision, Update, What};
use proofline_schemas::events::{ImageResult, ImageScored};
use proofline_schemas::proof::DsseEnvelope;
use proofline_schemas::report::{Finding, Unknown};
use proofline_schemas::{Digest, ScanId};

/// Something of one revision.
pub struct Of<T> {
    scan: ScanId,
    revision: i32,
    item: T,
}

fn by_revision<T>(rows: &[Of<T>]) -> Builder<'_, Of<T>> {
    Builder::of(rows).text("scan_id", |row| Some(row.scan)).integer("revision", |row| row.revision)
}

/// What `items` finds in each revision.
fn gather<'a, T, I: IntoIterator<Item = T>>(
    updates: &'a [Update],
    items: impl Fn(&'a Update, &'a Revision) -> I,
) -> Vec<Of<T>> {
    let mut rows = Vec::new();
    for update in updates {
        let What::Revised(revised) = &update.what else { continue };
        let (scan, revision) = (update.scan, revised.scored.revision);
        rows.extend(items(update, revised).into_iter().map(|item| Of { scan, revision, item }));
    }
    rows
}

/// A result too large for its event is a blob, and `gc` frees that of a revision which has expired.
pub fn unknowns(updates: &[Update], blobs: &Blobs) -> Result<Vec<Of<Unknown>>, BlobError> {
    let mut rows = Vec::new();
    for Of { scan, revision, item } in gather(updates, |_, revised| [&revised.scored.result]) {
        match blobs.get_document::<ImageResult>(item) {
            Err(BlobError::Missing(_)) => {}
            result => rows.extend(result?.unknowns.into_iter().map(|it| Of { scan, revision, item: it.unknown })),
        }
    }
    Ok(rows)
}

pub fn tables(updates: &[Update], unknowns: &[Of<Unknown>]) -> Vec<Table> {
    let scores = gather(updates, |update, revised| [(update.tenant.as_str(), &revised.scored)]);
    let findings = gather(updates, |_, Revision { changed, removed, .. }| {
        changed.iter().map(|finding| (&finding.key, Some(finding))).chain(removed.iter().map(|key| (key, None)))
    });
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

type Scores<'a> = [Of<(&'a str, &'a ImageScored)>];

fn revisions(rows: &Scores) -> Table {
    by_revision(rows)
        .text("tenant", |row| Some(row.item.0))
        .text("image_digest", |row| Some(row.item.1.image_digest))
        .number("score", |row| Some(row.item.1.score))
        .text("verdict", |row| Some(row.item.1.verdict))
        .text("proof_root", |row| Some(row.item.1.proof_root))
        .integer("open_findings", |row| row.item.1.findings.open)
        .integer("suppressed_findings", |row| row.item.1.findings.suppressed)
        .integer("reachable_findings", |row| row.item.1.findings.reachable)
        .integer("fixable_findings", |row| row.item.1.findings.fixable)
        .integer("kev_findings", |row| row.item.1.findings.kev)
        .flag("in_fleet", |row| Some(row.item.1.in_fleet))
        .time("created_at", |row| row.item.1.created_at)
        .time("scored_at", |row| row.item.1.at)
        .named("revisions", 2)
}

fn json(envelope: &DsseEnvelope) -> Option<String> {
    serde_json::to_string(envelope).ok()
}

fn manifests(rows: &Scores) -> Table {
    by_revision(rows)
        .text("manifest_hash", |row| Some(Digest::of(&row.item.1.manifest.payload.0)))
        .text("manifest_json", |row| std::str::from_utf8(&row.item.1.manifest.payload.0).ok())
        .text("manifest_dsse_json", |row| json(&row.item.1.manifest))
        .named("manifests", 2)
}

fn bundles(rows: &Scores) -> Table {
    by_revision(rows)
        .text("root_hash", |row| Some(row.item.1.proof_root))
        .text("proof_root_dsse_json", |row| json(&row.item.1.root))
        .text("public_key", |row| Some(&row.item.1.public_key))
        .named("bundles", 2)
}

/// A finding that is gone has nothing but its key.
fn finding_changes(rows: &[Of<(&String, Option<&Finding>)>]) -> Table {
    by_revision(rows)
        .text("finding_key", |row| Some(row.item.0))
        .flag("removed", |row| Some(row.item.1.is_none()))
        .text("id", |row| Some(&row.item.1?.id))
        .text("package", |row| Some(&row.item.1?.package))
        .text("version", |row| Some(&row.item.1?.version))
        .text("purl", |row| row.item.1?.purl.as_ref())
        .text("fixed_version", |row| row.item.1?.fixed_version.as_ref())
        .number("score", |row| Some(row.item.1?.score))
        .text("severity", |row| Some(row.item.1?.severity))
        .number("cvss", |row| Some(row.item.1?.cvss))
        .number("epss", |row| row.item.1?.epss)
        .flag("kev", |row| Some(row.item.1?.kev))
        .text("reachability", |row| Some(row.item.1?.reachability))
        .text("reachability_reason", |row| Some(row.item.1?.reachability_reason))
        .text("tier", |row| Some(row.item.1?.tier))
        .text("status", |row| Some(row.item.1?.status))
        .text("reason", |row| row.item.1?.reason.as_ref())
        .text("proof_ref", |row| Some(row.item.1?.proof_ref))
        .named("finding_changes", 3)
}

fn ranked_unknowns(rows: &[Of<Unknown>]) -> Table {
    by_revision(rows)
        .text("id", |row| Some(&row.item.id))
        .text("kind", |row| Some(row.item.kind))
        .text("subject", |row| Some(&row.item.subject))
        .text("purl", |row| row.item.artifact_purl.as_ref())
        .number("score", |row| Some(row.item.score))
        .text("remedy", |row| Some(&row.item.remedy))
        .text("proof_ref", |row| Some(row.item.proof_ref))
        .named("unknowns", 3)
}

fn requests(updates: &[Update]) -> Table {
    let rows: Vec<_> = updates.iter().filter_map(|update| Some((update, update.answer()?))).collect();
    Builder::of(&rows)
        .text("event_id", |(update, _)| Some(update.id))
        .text("scan_id", |(update, _)| Some(update.scan))
        .integer("revision", |(_, (_, revision))| *revision)
        .text("image", |(_, (asked, _))| Some(&asked.reference))
        .time("requested_at", |(_, (asked, _))| asked.at)
        .named("requests", 1)
}

fn retirements(updates: &[Update]) -> Table {
    let retired = |update: &Update| match &update.what {
        What::Retired(retired) => Some((update.id, update.scan, retired.idle_since)),
        _ => None,
    };
    let rows: Vec<_> = updates.iter().filter_map(retired).collect();
    Builder::of(&rows)
        .text("event_id", |(id, ..)| Some(id))
        .text("scan_id", |(_, scan, _)| Some(scan))
        .time("idle_since", |(.., since)| *since)
        .named("retirements", 1)
}
