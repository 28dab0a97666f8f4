//! Processors have no clock, so a waiver ends when a command or a worker sees that its time has come, and says so.

use anyhow::Result;
use proofline_catalog::Reader;
use proofline_core::{Log, LogExt};
use proofline_schemas::Timestamp;
use proofline_schemas::events::{Context, EvidenceAdded};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};

/// Returns whether any waiver had run out.
pub fn announce(log: &dyn Log) -> Result<bool> {
    let (now, mut due) = (Timestamp::now(), Reader { log, tenant: "" }.expiring()?);
    due.retain(|(_, piece)| piece.subject.parse().is_ok_and(|end: Timestamp| end <= now));
    for (tenant, piece) in &due {
        let pieces = vec![EvidenceRef { kind: EvidenceKind::Expiry, ..piece.clone() }];
        log.publish(&Context::of_tenant(tenant), EvidenceAdded { pieces, at: now })?;
    }
    Ok(!due.is_empty())
}
