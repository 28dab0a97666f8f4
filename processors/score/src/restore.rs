//! Restores each scan's last revision from its scores. That needs no key.

use crate::{ANSWERED, LastRevision, SCANS};
use proofline_core::{Fault, Incoming, InputStatus, Restore, Step};
use proofline_schemas::events::{Assessed, Context, Envelope, FindingsScored, ImageScored};

pub struct ScoreRestorer;

impl Restore for ScoreRestorer {
    fn input(&self, input: &Incoming, on_log: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        if on_log == InputStatus::Done {
            let Envelope { header, body } = input.decode::<Assessed>()?;
            if let Some(request) = header.context.request_id {
                ANSWERED.put(step, &request, &());
            }
            update(&header.context, step, |last| last.sequence = last.sequence.max(body.sequence))?;
        }
        Ok(on_log)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if let Ok(Envelope { header, body }) = output.decode::<FindingsScored>() {
            update(&header.context, step, |last| last.take_findings(&body))
        } else if let Ok(Envelope { header, body }) = output.decode::<ImageScored>() {
            update(&header.context, step, |last| {
                if body.revision > last.revision {
                    last.revision = body.revision;
                    last.proof_root = body.proof_root;
                }
            })
        } else {
            Ok(())
        }
    }
}

impl LastRevision {
    /// Takes in a part of the next revision.
    pub fn take_findings(&mut self, part: &FindingsScored) {
        if part.revision > self.revision {
            for key in &part.removed {
                self.findings.remove(key);
            }
            for scored in &part.changed {
                self.findings.insert(scored.finding.key.clone(), scored.finding.proof_ref);
            }
        }
    }
}

fn update(context: &Context, step: &mut Step, change: impl FnOnce(&mut LastRevision)) -> Result<(), Fault> {
    let scan = context.scan_id.unwrap_or_default();
    let mut last = SCANS.get(step, &scan)?.unwrap_or_default();
    change(&mut last);
    SCANS.put(step, &scan, &last);

    Ok(())
}
