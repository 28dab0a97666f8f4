//! Folds the log into what commands and the API read: requests, scans, revisions, findings and dead letters.

mod all_tenants;
mod inputs;
mod reader;
mod requests;
mod scores;
pub mod state;
#[cfg(test)]
mod tests;

pub use reader::Reader;

use proofline_core::{Fault, Incoming, InputStatus, Processor, Restore, Step};
use proofline_proof::canonical;
use proofline_schemas::catalog::DeadLetterEntry;
use proofline_schemas::events::*;
use state::DEAD_LETTERS;

pub struct CatalogProcessor;

impl Processor for CatalogProcessor {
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
            input_published(input, step)
        } else if input.is::<DeadLetterRetried>() {
            DEAD_LETTERS.delete(step, &input.decode::<DeadLetterRetried>()?.body.id);
            Ok(())
        } else {
            record_dead_letter(input.decode()?, step);
            Ok(())
        }
    }
}

fn input_published(input: &Incoming, step: &mut Step) -> Result<(), Fault> {
    // Every partition gets the policy and the evidence, and one copy is enough.
    if input.position.partition != 0 {
        return Ok(());
    }
    if input.is::<PolicyPublished>() {
        inputs::policy_published(input.decode()?.body, step)
    } else {
        inputs::evidence_added(input.decode()?, step);
        Ok(())
    }
}

fn record_dead_letter(Envelope { header, body: letter }: Envelope<DeadLetter>, step: &mut Step) {
    let id = canonical::digest(&(&letter.processor, &letter.position)).hex()[..12].to_owned();
    let Context { tenant, scan_id, request_id, .. } = header.context;
    let entry = DeadLetterEntry { id, tenant, scan_id, request_id, letter };
    DEAD_LETTERS.put(step, &entry.id, &entry);
}

/// The catalog emits nothing, so its state is restored by processing every input again.
impl Restore for CatalogProcessor {
    fn input(&self, input: &Incoming, _: InputStatus, step: &mut Step) -> Result<InputStatus, Fault> {
        self.process(input, step)?;
        Ok(InputStatus::Done)
    }
}
