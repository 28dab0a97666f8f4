//! The layers that were measured, from their results. What was remembered of single files only saved work, and is not
//! on the log.

use crate::layer_key;
use proofline_core::{Fault, Incoming, Recall, Step};
use proofline_schemas::ScanId;
use proofline_schemas::events::{EntropyComputed, Envelope};
use std::collections::BTreeSet;

pub struct Recollection<'a> {
    /// The scans that other versions of the analyzers made.
    pub outdated: &'a BTreeSet<ScanId>,
}

impl Recall for Recollection<'_> {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body } = output.decode::<EntropyComputed>()?;
        if !self.outdated.contains(&header.context.scan_id.unwrap_or_default()) {
            step.put(layer_key(body.layer.digest), &body.entropy);
        }
        Ok(())
    }
}
