//! Which of a processor's inputs the log shows to have been dealt with.

use crate::{Fault, Incoming, KeyKind, Log, ProcessorSpec};
use proofline_schemas::events::*;
use std::collections::BTreeSet;

pub const FAILURE_TOPICS: [&str; 2] = ["request-failures", "dead-letters"];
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
            let failed = report.decode::<RequestFailed>().map(|it| (it.body.stage, it.header));
            let failed = failed.or_else(|_| report.decode::<DeadLetter>().map(|it| (it.body.processor, it.header)));
            let own = failed.into_iter().filter(|(stage, _)| *stage == spec.name);
            answers.failed.extend(own.flat_map(|(_, header)| header.causes));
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

/// None for an event that no processor emits.
fn causes(output: &Incoming) -> Vec<Position> {
    macro_rules! first_of {
        ($($event:ident),+) => {
            None$(.or_else(|| Some(output.decode::<$event>().ok()?.header.causes)))+
        };
    }
    let analysis = first_of!(ScanPlanned, LayerRequested, LayerExtracted, EntropyComputed, GraphBuilt);
    let assessment = || first_of!(SnapshotPublished, RescoreRequested, Assessed, SubmissionRequested);
    let score = || first_of!(FindingsScored, ImageScored, ScoreConfirmed, RootCommitted, CheckpointSigned);
    analysis.or_else(assessment).or_else(score).unwrap_or_default()
}

/// Each output, with the partition of the task that emitted it.
pub fn visit_outputs(
    log: &dyn Log,
    spec: &ProcessorSpec,
    each: &mut dyn FnMut(Incoming, i32) -> Result<(), Fault>,
) -> Result<(), Fault> {
    visit_topics(log, &spec.outputs, &mut |output| {
        causes(&output).first().map_or(Ok(()), |cause| each(output, cause.partition))
    })
}

/// With their bulk twins. Of a topic that is copied to every partition, one is read.
fn visit_topics(log: &dyn Log, names: &[String], each: &mut Visitor) -> Result<(), Fault> {
    let topology = log.topology();
    for topic in topology.topics().filter(|topic| names.iter().any(|name| name == crate::topology::untwinned(topic))) {
        let partitions =
            if topology.key_kind(&topic) == Some(KeyKind::All) { 1 } else { topology.partitions_of(&topic) };
        (0..partitions).try_for_each(|partition| visit(log, &topic, partition, each))?;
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
        batch.into_iter().try_for_each(&mut *each)?;
    }
}
