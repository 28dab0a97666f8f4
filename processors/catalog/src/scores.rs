//! Scans, their revisions and their current findings.

use crate::requests;
use crate::state::*;
use proofline_core::{Fault, Step};
use proofline_schemas::catalog::{FindingEntry, RevisionEntry, ScanSummary};
use proofline_schemas::events::*;

/// The scan's summary, whether or not it is retired.
fn summary(context: &Context, step: &Step) -> Result<Option<ScanSummary>, Fault> {
    let scan = context.scan_id.unwrap_or_default();
    match SCANS.of(&context.tenant).get(step, &scan)? {
        Some(live) => Ok(Some(live)),
        None => RETIRED.get(step, &scan),
    }
}

/// A scan is retired for as long as no request is later than the one that it was retired after.
fn store(tenant: &str, summary: &ScanSummary, step: &mut Step) -> Result<(), Fault> {
    let scan = summary.scan_id;
    let live = SCANS.of(tenant);
    match IDLE_SINCE.get(step, &scan)? {
        None => live.put(step, &scan, summary),
        Some(since) if summary.requested_at > since => {
            live.put(step, &scan, summary);
            RETIRED.delete(step, &scan);
        }
        Some(_) => {
            RETIRED.put(step, &scan, summary);
            live.delete(step, &scan);
        }
    }
    Ok(())
}

pub fn retired(Envelope { header, body }: Envelope<ScanRetired>, step: &mut Step) -> Result<(), Fault> {
    let scan = header.context.scan_id.unwrap_or_default();
    let since = match IDLE_SINCE.get(step, &scan)? {
        Some(known) => body.idle_since.max(known),
        None => body.idle_since,
    };
    IDLE_SINCE.put(step, &scan, &since);
    if let Some(summary) = summary(&header.context, step)? {
        store(&header.context.tenant, &summary, step)?;
    }
    Ok(())
}

/// Whether `revision` is the one that comes next. An earlier one is a duplicate; a later one has lost its parent.
fn is_next(revision: i32, current: Option<&ScanSummary>) -> Result<bool, Fault> {
    let next = current.map_or(1, |current| current.revision + 1);
    if revision > next {
        return Err(Fault::SetAside(format!(
            "revision {revision} arrived, but revision {next} is missing from the log"
        )));
    }
    Ok(revision == next)
}

pub fn findings_scored(
    Envelope { header, body }: Envelope<FindingsScored>,
    at: &Position,
    step: &mut Step,
) -> Result<(), Fault> {
    if !is_next(body.revision, summary(&header.context, step)?.as_ref())? {
        return Ok(());
    }
    let scan = header.context.scan_id.unwrap_or_default();
    let mut parts = PARTS.get(step, &scan)?.unwrap_or_default();
    parts.push(at.clone());
    PARTS.put(step, &scan, &parts);
    let findings = FINDINGS.of(&scan);
    for key in &body.removed {
        findings.delete(step, key);
    }
    for ScoredFinding { finding, .. } in body.changed {
        let entry = FindingEntry { finding, ledger: at.clone() };
        findings.put(step, &entry.finding.key, &entry);
    }
    Ok(())
}

pub fn image_scored(
    Envelope { header, body }: Envelope<ImageScored>,
    at: &Position,
    step: &mut Step,
) -> Result<(), Fault> {
    let context = &header.context;
    let before = summary(context, step)?;
    if !is_next(body.revision, before.as_ref())? {
        return Ok(());
    }
    let scan_id = context.scan_id.unwrap_or_default();
    let parts = PARTS.get(step, &scan_id)?.unwrap_or_default();
    PARTS.delete(step, &scan_id);
    let entry = RevisionEntry::new(&body, at.clone(), parts);
    REVISIONS.of(&scan_id).put(step, &RevisionNumber(body.revision), &entry);
    let requested_at = before.as_ref().map_or(body.at, |before| before.requested_at);
    let image = before.map(|before| before.image).unwrap_or_default();
    let summary = ScanSummary {
        scan_id,
        image,
        image_digest: body.image_digest,
        revision: body.revision,
        score: body.score,
        verdict: body.verdict,
        proof_root: body.proof_root,
        findings: body.findings,
        created_at: body.created_at,
        requested_at,
        updated_at: body.at,
        in_fleet: body.in_fleet,
    };
    answer(context, summary, body.revision, body.asked, step)
}

pub fn confirmed(Envelope { header, body }: Envelope<ScoreConfirmed>, step: &mut Step) -> Result<(), Fault> {
    let missing = || Fault::SetAside(format!("revision {} was confirmed, but is missing from the log", body.revision));
    let summary = summary(&header.context, step)?.ok_or_else(missing)?;
    answer(&header.context, summary, body.revision, Some(body.asked), step)
}

fn answer(
    context: &Context,
    mut summary: ScanSummary,
    revision: i32,
    asked: Option<Asked>,
    step: &mut Step,
) -> Result<(), Fault> {
    if let Some(Asked { reference, at }) = asked {
        let names = SCANS_BY_REFERENCE.of(&Reference { tenant: &context.tenant, reference: &reference });
        names.put(step, &summary.scan_id, &(at, summary.scan_id));
        summary.image = reference;
        summary.requested_at = at.max(summary.requested_at);
    }
    store(&context.tenant, &summary, step)?;
    requests::update(context, step, |status| status.revision = Some(revision))
}
