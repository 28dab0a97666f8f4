//! The tree, from the roots, and its latest checkpoint. It needs no private key. A signature that was asked for is not
//! on the log, and is made again when it is next wanted.

use crate::{CHECKPOINT_KEY, UNSIGNED_SIZE_KEY, append, remember, signed_size};
use proofline_core::{Fault, Incoming, Recall, Standing, Step};
use proofline_proof::keys::PublicKey;
use proofline_schemas::Timestamp;
use proofline_schemas::events::{CheckpointSigned, RootCommitted};

pub struct Recollection {
    /// A checkpoint names its key, but does not hold it.
    pub keys: Vec<PublicKey>,
}

impl Recall for Recollection {
    fn input(&self, input: &Incoming, is_answered: bool, step: &mut Step) -> Result<Standing, Fault> {
        if !input.is::<RootCommitted>() {
            return Ok(Standing::Done);
        }
        // Its leaf takes its place now. If it waits, the task will find that, and only sign.
        append(input, step).map(|()| Standing::if_answered(is_answered))
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let signed = output.decode::<CheckpointSigned>()?.body;
        if signed.size as u64 > signed_size(step)? {
            step.put(CHECKPOINT_KEY, &signed);
        }
        Ok(())
    }

    fn resume(&self, _: Timestamp, step: &mut Step) -> Result<(), Fault> {
        if step.get(UNSIGNED_SIZE_KEY)? == Some(signed_size(step)?) {
            step.delete(UNSIGNED_SIZE_KEY);
        }
        self.keys.iter().try_for_each(|key| remember(key, step))
    }
}
