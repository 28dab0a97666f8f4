//! The feeds, policy, evidence and index, by taking them in again, and what was sent on, from the assessments.

use crate::{Sent, Uncertainty, index, request_rescores, sent_key, substance};
use proofline_core::{Fault, Incoming, Processor, Recall, Standing, Step};
use proofline_schemas::Timestamp;
use proofline_schemas::assessment::Assessment;
use proofline_schemas::events::{Assessed, Envelope, GraphBuilt, RescoreRequested};

impl Recall for Uncertainty {
    fn input(&self, input: &Incoming, is_answered: bool, step: &mut Step) -> Result<Standing, Fault> {
        if input.is::<GraphBuilt>() && !is_answered {
            return Ok(Standing::Waiting);
        }
        if !input.is::<RescoreRequested>() {
            self.process(input, step)?;
        }
        Ok(Standing::Done)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Ok(Envelope { header, body }) = output.decode::<Assessed>() else { return Ok(()) };
        let key = sent_key(header.context.scan_id.unwrap_or_default());
        let mut sent: Sent = step.get(&key)?.unwrap_or_default();
        sent.last_asked = body.asked.map_or(sent.last_asked, |asked| asked.at.max(sent.last_asked));
        if body.sequence >= sent.sequence {
            let assessment = self.assessor.blobs.get_document::<Assessment>(&body.assessment).map_err(Fault::from);
            sent.sequence = body.sequence;
            sent.substance = match assessment {
                // `gc` has freed it, so whatever is assessed next is sent on.
                Err(Fault::SetAside(_)) => Default::default(),
                assessment => assessment.map(|it| substance(&it.facts, &it.basis))?,
            };
        }
        step.put(key, &sent);
        Ok(())
    }

    /// A rescore that changes nothing leaves no trace, so the log cannot tell which are still due.
    fn resume(&self, now: Timestamp, step: &mut Step) -> Result<(), Fault> {
        request_rescores(index::all(step)?, now, step)
    }
}
