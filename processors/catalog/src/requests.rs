//! How far each request has come. Its events are on several topics, so they arrive in any order.

use crate::state::{PENDING, REQUESTS};
use proofline_core::{Fault, Step};
use proofline_schemas::catalog::{LayerProgress, RequestStatus};
use proofline_schemas::events::*;

pub fn update(context: &Context, step: &mut Step, change: impl FnOnce(&mut RequestStatus)) -> Result<(), Fault> {
    let Some(request) = context.request_id else { return Ok(()) };
    let mut status = REQUESTS.get(step, &request)?.unwrap_or_default();
    if status.tenant.is_empty() {
        status.tenant.clone_from(&context.tenant);
    }
    status.scan_id = status.scan_id.or(context.scan_id);
    change(&mut status);
    if let Some(scan) = status.scan_id {
        if status.revision.is_none() && status.failure.is_none() {
            PENDING.of(&scan).put(step, &request, &request);
        } else {
            PENDING.of(&scan).delete(step, &request);
        }
    }
    REQUESTS.put(step, &request, &status);
    Ok(())
}

pub fn planned(Envelope { header, body }: Envelope<ScanPlanned>, step: &mut Step) -> Result<(), Fault> {
    update(&header.context, step, |status| {
        for layer in &body.layers {
            status.layers.entry(layer.digest).or_default().size = layer.size as u64;
        }
    })
}

pub fn layer_done(Envelope { header, body }: Envelope<EntropyComputed>, step: &mut Step) -> Result<(), Fault> {
    let progress = LayerProgress { size: body.layer.size as u64, done: true, reused: body.reused };
    update(&header.context, step, |status| {
        status.layers.insert(body.layer.digest, progress);
    })
}

/// A failure that names a scan but no request fails every request that waits for that scan.
pub fn failed(Envelope { header, body }: Envelope<RequestFailed>, step: &mut Step) -> Result<(), Fault> {
    let context = header.context;
    let requests = match (context.request_id, context.scan_id) {
        (Some(request), _) => vec![request],
        (None, Some(scan)) => PENDING.of(&scan).values(step)?,
        (None, None) => Vec::new(),
    };
    for request in requests {
        let context = Context { request_id: Some(request), ..context.clone() };
        update(&context, step, |status| status.failure = Some(body.clone()))?;
    }
    Ok(())
}
