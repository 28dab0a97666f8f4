//! Restores the requests that were seen, from their plans.

use crate::{ResolveProcessor, SEEN};
use proofline_core::{Fault, Incoming, Restore, Step};
use proofline_schemas::events::{Envelope, ScanPlanned};

impl Restore for ResolveProcessor {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if let Ok(Envelope { header, body }) = output.decode::<ScanPlanned>() {
            SEEN.put(step, &header.context.request_id.unwrap_or_default(), &body.subject.scan_id);
        }
        Ok(())
    }
}
