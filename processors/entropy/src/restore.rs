//! Restores the measured layers from their results. What was remembered of single files only saved work, and is not
//! on the log.

use crate::{LAYERS, ResultKey};
use proofline_core::{Fault, Incoming, Restore, Step};
use proofline_schemas::ScanId;
use proofline_schemas::events::{EntropyComputed, Envelope};
use std::collections::BTreeSet;

pub struct EntropyRestorer<'a> {
    /// The scans that other versions of the analyzers made.
    pub outdated: &'a BTreeSet<ScanId>,
}

impl Restore for EntropyRestorer<'_> {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body } = output.decode::<EntropyComputed>()?;
        if !self.outdated.contains(&header.context.scan_id.unwrap_or_default()) {
            LAYERS.put(step, &ResultKey(body.layer.digest), &body.entropy);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_schemas::Digest;

    #[test]
    fn the_stored_keys_are_those_of_earlier_releases() {
        let key = ResultKey(Digest([0xab; 32]));
        let hash_and_version = format!("sha256:{}/{}", "ab".repeat(32), crate::VERSION);
        assert_eq!(LAYERS.stored_key(&key), format!("layer/{hash_and_version}"));
        assert_eq!(crate::FILES.stored_key(&key), format!("file/{hash_and_version}"));
    }
}
