//! Restores the tree from the roots, and its latest checkpoint. That needs no private key. A signature that was asked
//! for is not on the log, and is made again when it is next wanted.

use crate::state::{LATEST_CHECKPOINT, UNSIGNED_SIZE};
use crate::{append, remember_key, signed_size};
use proofline_core::{Fault, Incoming, InputStatus, Restore, Step};
use proofline_proof::keys::PublicKey;
use proofline_schemas::Timestamp;
use proofline_schemas::events::{CheckpointSigned, RootCommitted};

pub struct LedgerRestorer {
    /// A checkpoint names its key, but does not hold it.
    pub keys: Vec<PublicKey>,
}

impl Restore for LedgerRestorer {
    fn input(&self, input: &Incoming, on_log: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        if !input.is::<RootCommitted>() {
            return Ok(InputStatus::Done);
        }
        // Its leaf takes its place now. If it waits, the task will find that, and only sign.
        append(input, step)?;
        Ok(on_log)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let signed = output.decode::<CheckpointSigned>()?.body;
        if signed.size as u64 > signed_size(step)? {
            LATEST_CHECKPOINT.put(step, &signed);
        }
        Ok(())
    }

    fn resume(&self, _: Timestamp, step: &mut Step) -> Result<(), Fault> {
        if UNSIGNED_SIZE.get(step)? == Some(signed_size(step)?) {
            UNSIGNED_SIZE.delete(step);
        }
        for key in &self.keys {
            remember_key(key, step)?;
        }
        Ok(())
    }
}
