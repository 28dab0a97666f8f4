//! Restores the feeds, policy, evidence and index by taking them in again, and what was sent on from the assessments.

use crate::state::SENT;
use crate::{UncertaintyProcessor, index, request_rescores, substance};
use proofline_core::{Fault, Incoming, InputStatus, Processor, Restore, Step};
use proofline_schemas::Timestamp;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{Assessed, Envelope, GraphBuilt, RescoreRequested};

impl Restore for UncertaintyProcessor {
    fn input(&self, input: &Incoming, on_log: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        if input.is::<GraphBuilt>() && on_log == InputStatus::Waiting {
            return Ok(InputStatus::Waiting);
        }
        if !input.is::<RescoreRequested>() {
            self.process(input, step)?;
        }
        Ok(InputStatus::Done)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Ok(Envelope { header, body }) = output.decode::<Assessed>() else { return Ok(()) };
        let scan = header.context.scan_id.unwrap_or_default();
        let mut sent = SENT.get(step, &scan)?.unwrap_or_default();
        if let Some(asked) = body.asked {
            sent.last_asked = asked.at.max(sent.last_asked);
        }
        if body.sequence >= sent.sequence {
            let assessment = self.assessor.blobs.get_document::<Assessment>(&body.assessment).map_err(Fault::from);
            sent.sequence = body.sequence;
            sent.substance = match assessment {
                // `gc` has freed it, so whatever is assessed next is sent on.
                Err(Fault::SetAside(_)) => Default::default(),
                Err(fault) => return Err(fault),
                Ok(assessment) => substance(&assessment.facts, &assessment.basis),
            };
        }
        SENT.put(step, &scan, &sent);
        Ok(())
    }

    /// A rescore that changes nothing leaves no trace, so the log cannot tell which are still due.
    fn resume(&self, now: Timestamp, step: &mut Step) -> Result<(), Fault> {
        request_rescores(index::all(step)?, now, step)
    }
}
