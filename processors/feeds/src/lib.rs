//! Folds imported sources into the next snapshot, and sends it to every partition of the uncertainty processor.

use proofline_core::{Fault, Incoming, Processor, Restore, StateValue, Step};
use proofline_schemas::advisory::FeedSource;
use proofline_schemas::events::{Envelope, FeedImported, SnapshotPublished};

/// The snapshot that is in force.
pub static SNAPSHOT: StateValue<SnapshotPublished> = StateValue::new("feeds", "snapshot");

pub struct FeedsProcessor;

/// The later date wins. The rest only breaks ties, so that the order of imports never matters.
fn precedence(source: &FeedSource) -> impl Ord {
    (source.as_of, source.records, source.blob)
}

impl Processor for FeedsProcessor {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let Envelope { header, body: FeedImported { sources: imported, at } } = input.decode()?;
        let current = SNAPSHOT.get(step)?.unwrap_or_default();
        let mut sources = [current.sources.clone(), imported].concat();
        sources.sort_by(|a, b| a.name.cmp(&b.name).then_with(|| precedence(b).cmp(&precedence(a))));
        sources.dedup_by(|later, first| later.name == first.name);
        if sources == current.sources {
            return Ok(());
        }
        let snapshot = SnapshotPublished { sequence: current.sequence + 1, sources, at };
        SNAPSHOT.put(step, &snapshot);
        step.emit(&header.context, None, snapshot)
    }
}

impl Restore for FeedsProcessor {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let snapshot = output.decode::<SnapshotPublished>()?.body;
        if SNAPSHOT.get(step)?.is_none_or(|current| current.sequence < snapshot.sequence) {
            SNAPSHOT.put(step, &snapshot);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_core::{Log, testing::Driver};
    use proofline_schemas::events::Context;
    use proofline_schemas::{BlobHash, Timestamp};

    #[test]
    fn the_newest_data_wins_in_any_order_and_reaches_every_partition() {
        let source = |name: &str, day| FeedSource {
            name: name.into(),
            as_of: Timestamp(day),
            records: 1,
            blob: BlobHash([9 - day as u8; 32]),
        };
        let sources = [source("kev", 1), source("kev", 2), source("epss", 1)];
        for (order, snapshots) in [([0, 1, 2], 3), ([1, 0, 2], 2), ([2, 1, 0], 2)] {
            let mut driver = Driver::single("feeds", FeedsProcessor);
            for index in order {
                driver
                    .send(&Context::shared(), FeedImported { sources: vec![sources[index].clone()], at: Timestamp(0) });
            }
            let current = SNAPSHOT.read(&*driver.log).unwrap().unwrap();
            assert_eq!(current.sources, [source("epss", 1), source("kev", 2)]);
            assert_eq!(driver.stored_keys("feeds"), ["snapshot"]);
            assert_eq!(driver.events::<SnapshotPublished>().len() as i32, snapshots * driver.log.topology().partitions);
        }
    }
}
