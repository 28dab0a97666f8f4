//! The policy and the evidence in force.

use crate::keys;
use proofline_core::{Fault, Incoming, Step};
use proofline_schemas::events::{Envelope, EvidenceAdded, PolicyPublished};
use proofline_schemas::evidence::EvidenceKind;

pub fn record(input: &Incoming, step: &mut Step) -> Result<(), Fault> {
    if input.is::<PolicyPublished>() {
        let published = input.decode::<PolicyPublished>()?.body;
        if step.get(keys::POLICY)?.is_none_or(|current| published.outranks(&current)) {
            step.put(keys::POLICY, &published);
        }
        return Ok(());
    }
    let Envelope { header, body: EvidenceAdded { pieces, .. } } = input.decode()?;
    let tenant = &header.context.tenant;
    for piece in pieces {
        let place = format!("{}/{}", piece.subject, piece.blob);
        let expiring = format!("{}{tenant}/{place}", keys::EXPIRING);
        match piece.kind {
            EvidenceKind::Waivers if !piece.subject.is_empty() => step.put(expiring, &(tenant, &piece)),
            EvidenceKind::Expiry => step.delete(expiring),
            _ => {}
        }
        step.put(keys::evidence(tenant, &format!("{}/{place}", piece.kind)), &piece);
    }
    Ok(())
}
