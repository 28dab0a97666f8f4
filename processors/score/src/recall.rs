//! Each scan's last revision, from its scores. It needs no key.

use crate::{Last, answered_key, scan_key};
use proofline_core::{Fault, Incoming, Recall, Standing, Step};
use proofline_schemas::events::{Assessed, Context, Envelope, FindingsScored, ImageScored};

pub struct Recollection;

impl Recall for Recollection {
    fn input(&self, input: &Incoming, is_answered: bool, step: &mut Step) -> Result<Standing, Fault> {
        if is_answered {
            let Envelope { header, body } = input.decode::<Assessed>()?;
            header.context.request_id.into_iter().for_each(|request| step.put(answered_key(request), &()));
            update(&header.context, step, |last| last.sequence = last.sequence.max(body.sequence))?;
        }
        Ok(Standing::if_answered(is_answered))
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if let Ok(Envelope { header, body }) = output.decode::<FindingsScored>() {
            update(&header.context, step, |last| last.take_findings(&body))
        } else if let Ok(Envelope { header, body }) = output.decode::<ImageScored>() {
            update(&header.context, step, |last| {
                if body.revision > last.revision {
                    (last.revision, last.proof_root) = (body.revision, body.proof_root);
                }
            })
        } else {
            Ok(())
        }
    }
}

impl Last {
    /// Takes in a part of the next revision.
    pub fn take_findings(&mut self, part: &FindingsScored) {
        if part.revision > self.revision {
            part.removed.iter().for_each(|key| _ = self.findings.remove(key));
            self.findings.extend(part.changed.iter().map(|it| (it.finding.key.clone(), it.finding.proof_ref)));
        }
    }
}

fn update(context: &Context, step: &mut Step, change: impl FnOnce(&mut Last)) -> Result<(), Fault> {
    let mut last = step.get(&scan_key(context))?.unwrap_or_default();
    change(&mut last);
    step.put(scan_key(context), &last);
    Ok(())
}
