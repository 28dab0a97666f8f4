//! The layers that were analysed and downloaded, from their results.

use crate::{download_key, layer_key};
use proofline_core::{Fault, Incoming, Recall, Standing, Step};
use proofline_schemas::ScanId;
use proofline_schemas::events::{Envelope, LayerExtracted, LayerPlace, LayerRef, LayerRequested};
use std::collections::BTreeSet;

pub struct Recollection<'a> {
    /// The scans that other versions of the analyzers made. Their results are not those that these would give.
    pub outdated: &'a BTreeSet<ScanId>,
}

impl Recall for Recollection<'_> {
    fn input(&self, input: &Incoming, is_answered: bool, step: &mut Step) -> Result<Standing, Fault> {
        let Envelope { header, body: LayerRequested { layer, .. } } = input.decode()?;
        // Only the request shows that it was a download. The result then says where it was put.
        if is_answered && layer.place == LayerPlace::Registry {
            step.put(download_key(&header.context.tenant, &layer), &layer);
        }
        Ok(Standing::if_answered(is_answered))
    }

    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: LayerExtracted { layer, contents, .. } } = output.decode()?;
        if !self.outdated.contains(&header.context.scan_id.unwrap_or_default()) {
            step.put(layer_key(&layer), &contents);
        }
        let download = download_key(&header.context.tenant, &layer);
        if layer.place == LayerPlace::Blob && step.get::<LayerRef>(&download)?.is_some() {
            step.put(download, &layer);
        }
        Ok(())
    }
}
