//! Each scan's analysis, from its event. The parts of a join that never ended are left for the task to gather again.

use crate::{Graph, scan_key};
use proofline_core::{Fault, Incoming, Processor, Recall, Standing, Step};
use proofline_schemas::events::{GraphBuilt, RequestFailed};

impl Recall for Graph {
    fn input(&self, input: &Incoming, is_answered: bool, step: &mut Step) -> Result<Standing, Fault> {
        if input.is::<RequestFailed>() {
            return self.process(input, step).map(|()| Standing::Done);
        }
        Ok(Standing::if_answered(is_answered))
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let analysis = output.decode::<GraphBuilt>()?.body.analysis;
        step.put(scan_key(&analysis.subject), &analysis);
        Ok(())
    }
}
