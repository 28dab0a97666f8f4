//! The requests that were seen, from their plans.

use crate::{Resolve, seen_key};
use proofline_core::{Fault, Incoming, Recall, Step};
use proofline_schemas::events::{Envelope, ScanPlanned};

impl Recall for Resolve {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if let Ok(Envelope { header, body }) = output.decode::<ScanPlanned>() {
            step.put(seen_key(header.context.request_id.unwrap_or_default()), &body.subject.scan_id);
        }
        Ok(())
    }
}
