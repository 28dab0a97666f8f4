//! Folds the log into what commands and the API read: requests, scans, revisions, findings and dead letters.

mod census;
mod inputs;
mod keys;
mod reader;
mod requests;
mod scores;

pub use reader::Reader;

use proofline_core::{Fault, Incoming, Processor, Recall, Standing, Step};
use proofline_proof::canonical;
use proofline_schemas::catalog::DeadLetterEntry;
use proofline_schemas::events::*;

pub struct Catalog;

impl Processor for Catalog {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        if input.is::<FindingsScored>() {
            scores::findings_scored(input.decode()?, &input.position, step)
        } else if input.is::<ImageScored>() {
            scores::image_scored(input.decode()?, &input.position, step)
        } else if input.is::<ScoreConfirmed>() {
            scores::confirmed(input.decode()?, step)
        } else if input.is::<ScanRetired>() {
            scores::retired(input.decode()?, step)
        } else if input.is::<ScanPlanned>() {
            requests::planned(input.decode()?, step)
        } else if input.is::<EntropyComputed>() {
            requests::layer_done(input.decode()?, step)
        } else if input.is::<GraphBuilt>() {
            requests::update(&input.decode::<GraphBuilt>()?.header.context, step, |status| status.graph_built = true)
        } else if input.is::<RequestFailed>() {
            requests::failed(input.decode()?, step)
        } else if input.is::<EvidenceAdded>() || input.is::<PolicyPublished>() {
            // Every partition gets these, and one copy is enough.
            if input.position.partition == 0 { inputs::record(input, step) } else { Ok(()) }
        } else if input.is::<DeadLetterRetried>() {
            step.delete(keys::dead_letter(&input.decode::<DeadLetterRetried>()?.body.id));
            Ok(())
        } else {
            let Envelope { header: Header { context, .. }, body: letter } = input.decode::<DeadLetter>()?;
            let id = canonical::digest(&(&letter.processor, &letter.position)).hex()[..12].to_owned();
            let entry = DeadLetterEntry {
                id,
                tenant: context.tenant,
                scan_id: context.scan_id,
                request_id: context.request_id,
                letter,
            };
            step.put(keys::dead_letter(&entry.id), &entry);
            Ok(())
        }
    }
}

/// It emits nothing, so it simply reads everything again.
impl Recall for Catalog {
    fn input(&self, input: &Incoming, _: bool, step: &mut Step) -> Result<Standing, Fault> {
        self.process(input, step).map(|()| Standing::Done)
    }
}
