//! The policy and the evidence in force.

use crate::state::{EVIDENCE, EXPIRING, EvidenceKey, ExpiryKey, POLICY};
use proofline_core::{Fault, Step};
use proofline_schemas::events::{Envelope, EvidenceAdded, PolicyPublished};
use proofline_schemas::evidence::EvidenceKind;

pub fn policy_published(published: PolicyPublished, step: &mut Step) -> Result<(), Fault> {
    if POLICY.get(step)?.is_none_or(|current| published.outranks(&current)) {
        POLICY.put(step, &published);
    }
    Ok(())
}

pub fn evidence_added(Envelope { header, body }: Envelope<EvidenceAdded>, step: &mut Step) {
    let tenant = &header.context.tenant;
    for piece in &body.pieces {
        match piece.kind {
            EvidenceKind::Waivers if !piece.subject.is_empty() => {
                EXPIRING.of(tenant).put(step, &ExpiryKey(piece), &(tenant.clone(), piece.clone()));
            }
            EvidenceKind::Expiry => EXPIRING.of(tenant).delete(step, &ExpiryKey(piece)),
            _ => {}
        }
        EVIDENCE.of(tenant).put(step, &EvidenceKey(piece), piece);
    }
}
