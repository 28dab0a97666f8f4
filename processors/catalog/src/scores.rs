//! Scans, their revisions and their current findings.

use crate::{keys, requests};
use proofline_core::{Fault, Step};
use proofline_schemas::Timestamp;
use proofline_schemas::catalog::{FindingEntry, RevisionEntry, ScanSummary};
use proofline_schemas::events::*;

fn summary(context: &Context, step: &Step) -> Result<Option<ScanSummary>, Fault> {
    let scan = context.scan_id.unwrap_or_default();
    step.get(&keys::scan(&context.tenant, scan))?.map_or_else(|| step.get(&keys::retired(scan)), |live| Ok(Some(live)))
}

/// A scan is retired for as long as no request is later than the one that it was retired after.
fn store(tenant: &str, summary: &ScanSummary, step: &mut Step) -> Result<(), Fault> {
    let (live, retired) = (keys::scan(tenant, summary.scan_id), keys::retired(summary.scan_id));
    match step.get::<Timestamp>(&keys::idle_since(summary.scan_id))? {
        None => step.put(live, summary),
        Some(since) => {
            let (to, from) = if summary.requested_at > since { (live, retired) } else { (retired, live) };
            step.put(to, summary);
            step.delete(from);
        }
    }
    Ok(())
}

pub fn retired(Envelope { header, body }: Envelope<ScanRetired>, step: &mut Step) -> Result<(), Fault> {
    let key = keys::idle_since(header.context.scan_id.unwrap_or_default());
    let since = step.get(&key)?.map_or(body.idle_since, |known| body.idle_since.max(known));
    step.put(key, &since);
    summary(&header.context, step)?.map_or(Ok(()), |summary| store(&header.context.tenant, &summary, step))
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
    let mut parts: Vec<Position> = step.get(&keys::parts(scan))?.unwrap_or_default();
    parts.push(at.clone());
    step.put(keys::parts(scan), &parts);
    body.removed.iter().for_each(|key| step.delete(keys::finding(scan, key)));
    for ScoredFinding { finding, .. } in body.changed {
        step.put(keys::finding(scan, &finding.key), &FindingEntry { finding, ledger: at.clone() });
    }
    Ok(())
}

pub fn image_scored(
    Envelope { header, body }: Envelope<ImageScored>,
    at: &Position,
    step: &mut Step,
) -> Result<(), Fault> {
    let (context, before) = (&header.context, summary(&header.context, step)?);
    if !is_next(body.revision, before.as_ref())? {
        return Ok(());
    }
    let scan_id = context.scan_id.unwrap_or_default();
    let parts = step.get(&keys::parts(scan_id))?.unwrap_or_default();
    step.delete(keys::parts(scan_id));
    step.put(keys::revision(scan_id, Some(body.revision)), &RevisionEntry::new(&body, at.clone(), parts));
    let (image, requested_at) = before.map_or((String::new(), body.at), |before| (before.image, before.requested_at));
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
        step.put(keys::name(&context.tenant, &reference, summary.scan_id), &(at, summary.scan_id));
        (summary.image, summary.requested_at) = (reference, at.max(summary.requested_at));
    }
    store(&context.tenant, &summary, step)?;
    requests::update(context, step, |status| status.revision = Some(revision))
}
