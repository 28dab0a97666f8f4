use crate::testing::{Driver, tally};
use crate::{Fault, Incoming, Log, Restore, Step};
use proofline_schemas::events::CheckpointSigned;

struct Counts;

impl Restore for Counts {
    fn output(&self, output: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let echo = output.decode::<CheckpointSigned>()?;
        let scan = echo.header.context.scan_id.unwrap_or_default();
        tally::COUNTS.put(step, &scan.to_string(), &echo.body.size);
        Ok(())
    }
}

#[test]
fn damaged_state_is_rebuilt_and_each_unanswered_input_is_then_processed_once() {
    let mut driver = Driver::new(tally::topology(), tally::processors());
    let [one, other] = tally::scans_in_one_partition();
    // The second word waits for a retry and the third behind it, while the fourth overtakes them.
    for (scan, word) in [(one, "a"), (one, "fail-twice"), (one, "b"), (other, "c"), (other, "reject")] {
        tally::send(&*driver.log, scan, word);
    }
    driver.run();
    tally::send(&*driver.log, other, "d");
    let before = driver.log.state("tally", "count/").unwrap();
    assert_eq!(tally::words(&*driver.log), ["a", "c"]);
    assert_eq!(driver.rebuild("tally", &Counts), 0);

    driver.log.set_state("tally", 0, &format!("count/{one}"), &"damaged");
    driver.log.set_state("tally", 0, "count/stray", &1);
    driver.log.set_state("tally", 0, &crate::offset_key(tally::INPUT), &0);
    assert_eq!(driver.rebuild("tally", &Counts), 2);
    assert_eq!(driver.log.state("tally", "count/").unwrap(), before);
    for _ in 0..5 {
        driver.advance(1_000_000);
    }
    let mut words = tally::words(&*driver.log);
    assert!(words.iter().position(|word| word == "fail-twice") < words.iter().position(|word| word == "b"));
    words.retain(|word| word != "fail-twice");
    words.sort();
    assert_eq!(words, ["a", "b", "c", "d"]);
    assert_eq!(driver.events::<CheckpointSigned>().len(), 5);
    assert_eq!(driver.events::<proofline_schemas::events::RequestFailed>().len(), 1);
}
