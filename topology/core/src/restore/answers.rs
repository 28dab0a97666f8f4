//! Which of a processor's inputs the log shows to have been dealt with.

use crate::topology::{FAILURE_TOPICS, without_bulk_suffix};
use crate::{Fault, Incoming, KeyKind, Log, ProcessorSpec};
use proofline_schemas::events::*;
use std::collections::BTreeSet;

/// At most 64 MiB of events.
const BATCH: usize = 256;

#[derive(Default)]
pub struct Answers {
    answered: BTreeSet<Position>,
    failed: BTreeSet<Position>,
}

impl Answers {
    pub fn read(log: &dyn Log, spec: &ProcessorSpec) -> Result<Self, Fault> {
        let mut answers = Self::default();
        visit_topics(log, &spec.outputs, &mut |output| {
            answers.answered.extend(causes(&output));
            Ok(())
        })?;
        visit_topics(log, &FAILURE_TOPICS.map(str::to_owned), &mut |report| {
            if let Ok(Envelope { header, body }) = report.decode::<RequestFailed>() {
                if body.stage == spec.name {
                    answers.failed.extend(header.causes);
                }
            } else if let Ok(Envelope { header, body }) = report.decode::<DeadLetter>()
                && body.processor == spec.name
            {
                answers.failed.extend(header.causes);
            }
            Ok(())
        })?;
        Ok(answers)
    }

    pub fn covers(&self, input: &Position) -> bool {
        self.answered.contains(input)
    }

    pub fn has_failed(&self, input: &Position) -> bool {
        self.failed.contains(input)
    }
}

/// The inputs that an event names as its causes. The list is empty for a kind of event that no processor emits.
fn causes(output: &Incoming) -> Vec<Position> {
    fn decoded_as<E: Event>(output: &Incoming) -> Option<Vec<Position>> {
        Some(output.decode::<E>().ok()?.header.causes)
    }
    let decoders = [
        decoded_as::<ScanPlanned>,
        decoded_as::<LayerRequested>,
        decoded_as::<LayerExtracted>,
        decoded_as::<EntropyComputed>,
        decoded_as::<GraphBuilt>,
        decoded_as::<SnapshotPublished>,
        decoded_as::<RescoreRequested>,
        decoded_as::<Assessed>,
        decoded_as::<SubmissionRequested>,
        decoded_as::<FindingsScored>,
        decoded_as::<ImageScored>,
        decoded_as::<ScoreConfirmed>,
        decoded_as::<RootCommitted>,
        decoded_as::<CheckpointSigned>,
    ];
    decoders.iter().find_map(|decode| decode(output)).unwrap_or_default()
}

/// Each output, with the partition of the task that emitted it.
pub fn visit_outputs(
    log: &dyn Log,
    spec: &ProcessorSpec,
    each: &mut dyn FnMut(Incoming, i32) -> Result<(), Fault>,
) -> Result<(), Fault> {
    visit_topics(log, &spec.outputs, &mut |output| match causes(&output).first() {
        Some(cause) => each(output, cause.partition),
        None => Ok(()),
    })
}

/// Visits the named topics and their bulk twins. Where a topic is copied to every partition, only one copy is read.
fn visit_topics(log: &dyn Log, names: &[String], each: &mut Visitor) -> Result<(), Fault> {
    let topology = log.topology();
    for topic in topology.topics() {
        if !names.iter().any(|name| name == without_bulk_suffix(&topic)) {
            continue;
        }
        let partitions =
            if topology.key_kind(&topic) == Some(KeyKind::All) { 1 } else { topology.partitions_of(&topic) };
        for partition in 0..partitions {
            visit(log, &topic, partition, each)?;
        }
    }
    Ok(())
}

type Visitor<'a> = dyn FnMut(Incoming) -> Result<(), Fault> + 'a;

pub fn visit(log: &dyn Log, topic: &str, partition: i32, each: &mut Visitor) -> Result<(), Fault> {
    let mut from = Position { topic: topic.to_owned(), partition, offset: 0 };
    loop {
        let batch = log.read(&from, BATCH)?;
        let Some(last) = batch.last() else { return Ok(()) };
        from.offset = last.position.offset + 1;
        for record in batch {
            each(record)?;
        }
    }
}
