//! Processors have no clock, so a waiver ends when a command or a worker sees that its time has come, and says so.

use anyhow::Result;
use proofline_catalog::Reader;
use proofline_core::{Log, LogExt};
use proofline_schemas::Timestamp;
use proofline_schemas::events::{Context, EvidenceAdded};
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};

/// Returns whether any waiver, of any tenant, had run out.
pub fn announce(log: &dyn Log) -> Result<bool> {
    let now = Timestamp::now();
    let mut has_announced = false;
    for (tenant, waivers) in (Reader { log, tenant: "" }).expiring()? {
        // The subject of a piece of waivers is its expiry.
        if waivers.subject.parse().is_ok_and(|end: Timestamp| end <= now) {
            let pieces = vec![EvidenceRef { kind: EvidenceKind::Expiry, ..waivers }];
            log.publish(&Context::of_tenant(&tenant), EvidenceAdded { pieces, at: now })?;
            has_announced = true;
        }
    }
    Ok(has_announced)
}
