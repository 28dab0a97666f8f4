//! How far each request has come. Its events are on several topics, so they arrive in any order.

use crate::keys;
use proofline_core::{Fault, Step};
use proofline_schemas::catalog::{LayerProgress, RequestStatus};
use proofline_schemas::events::*;

pub fn update(context: &Context, step: &mut Step, change: impl FnOnce(&mut RequestStatus)) -> Result<(), Fault> {
    let Some(request) = context.request_id else { return Ok(()) };
    let mut status: RequestStatus = step.get(&keys::request(request))?.unwrap_or_default();
    if status.tenant.is_empty() {
        status.tenant.clone_from(&context.tenant);
    }
    status.scan_id = status.scan_id.or(context.scan_id);
    change(&mut status);
    match status.scan_id.map(|scan| keys::pending(scan, request)) {
        Some(key) if status.revision.is_none() && status.failure.is_none() => step.put(key, &request),
        Some(key) => step.delete(key),
        None => {}
    }
    step.put(keys::request(request), &status);
    Ok(())
}

pub fn planned(Envelope { header, body }: Envelope<ScanPlanned>, step: &mut Step) -> Result<(), Fault> {
    update(&header.context, step, |status| {
        body.layers.iter().for_each(|layer| status.layers.entry(layer.digest).or_default().size = layer.size as u64);
    })
}

pub fn layer_done(Envelope { header, body }: Envelope<EntropyComputed>, step: &mut Step) -> Result<(), Fault> {
    let progress = LayerProgress { size: body.layer.size as u64, done: true, reused: body.reused };
    update(&header.context, step, |status| status.layers.extend([(body.layer.digest, progress)]))
}

/// A failure that names a scan but no request fails every request that waits for that scan.
pub fn failed(
    Envelope { header: Header { context, .. }, body }: Envelope<RequestFailed>,
    step: &mut Step,
) -> Result<(), Fault> {
    let requests = match (context.request_id, context.scan_id) {
        (None, Some(scan)) => step.scan(&keys::pending(scan, ""))?.into_iter().map(|(_, request)| request).collect(),
        (request, _) => Vec::from_iter(request),
    };
    requests.into_iter().try_for_each(|request| {
        update(&Context { request_id: Some(request), ..context.clone() }, step, |status| {
            status.failure = Some(body.clone())
        })
    })
}
