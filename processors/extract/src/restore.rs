//! Restores the layers that were analysed and downloaded, from their results.

use crate::{DOWNLOADS, LAYERS, LayerKey};
use proofline_core::{Fault, Incoming, InputStatus, Restore, Step};
use proofline_schemas::ScanId;
use proofline_schemas::events::{Envelope, LayerExtracted, LayerPlace, LayerRequested};
use std::collections::BTreeSet;

pub struct ExtractRestorer<'a> {
    /// The scans that other versions of the analyzers made. Their results are not those that these would give.
    pub outdated: &'a BTreeSet<ScanId>,
}

impl Restore for ExtractRestorer<'_> {
    fn input(&self, input: &Incoming, on_log: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        let Envelope { header, body: LayerRequested { layer, .. } } = input.decode()?;
        // Only the request shows that it was a download. The result then says where it was put.
        if on_log == InputStatus::Done && layer.place == LayerPlace::Registry {
            DOWNLOADS.of(&header.context.tenant).put(step, &layer.digest, &layer);
        }
        Ok(on_log)
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: LayerExtracted { layer, contents, .. } } = output.decode()?;
        if !self.outdated.contains(&header.context.scan_id.unwrap_or_default()) {
            LAYERS.put(step, &LayerKey(layer.digest), &contents);
        }
        let downloads = DOWNLOADS.of(&header.context.tenant);
        if layer.place == LayerPlace::Blob && downloads.contains(step, &layer.digest)? {
            downloads.put(step, &layer.digest, &layer);
        }
        Ok(())
    }
}
