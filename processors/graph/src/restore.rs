//! Restores each scan's analysis from its event. The task gathers the parts of an unfinished join again.

use crate::{GraphProcessor, SCANS};
use proofline_core::{Fault, Incoming, InputStatus, Processor, Restore, Step};
use proofline_schemas::events::{GraphBuilt, RequestFailed};

impl Restore for GraphProcessor {
    fn input(&self, input: &Incoming, on_log: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        if input.is::<RequestFailed>() {
            self.process(input, step)?;
            return Ok(InputStatus::Done);
        }
        Ok(on_log)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let analysis = output.decode::<GraphBuilt>()?.body.analysis;
        SCANS.put(step, &analysis.subject.scan_id, &analysis);
        Ok(())
    }
}
