//! What every real log must do, written once and run against each.

use super::tally;
use crate::{Log, LogExt, Outgoing, Record, RetryPolicy};
use proofline_schemas::events::*;
use std::time::{Duration, Instant};

/// A new, empty log with [`tally::topology`].
pub trait Backend {
    fn log(&self) -> &dyn Log;
    /// Starts workers for [`tally::processors`], with [`QUICK_RETRIES`].
    fn start(&mut self);
    /// Stops them, and drops all that they held in memory.
    fn stop(&mut self);
}

pub const QUICK_RETRIES: RetryPolicy = RetryPolicy { attempts: 3, first_backoff_ms: 400, max_backoff_ms: 400 };

/// Defines one test for each clause of the contract.
#[macro_export]
macro_rules! log_contract {
    ($backend:expr) => {
        $crate::log_contract!($backend;
            each_event_has_one_effect_across_restarts,
            the_interactive_lane_overtakes_the_bulk_one,
            a_retry_does_not_block_its_partition,
            an_undecodable_record_is_set_aside_and_fails_its_scan,
            lag_shows_what_waits_and_positions_can_be_read_back
        );
    };
    ($backend:expr; $($clause:ident),+) => {$(
        #[test]
        fn $clause() {
            $crate::testing::contract::$clause(&mut $backend);
        }
    )+};
}

/// Every `E` on the log, by topic, partition and offset.
pub fn all_events<E: Event>(log: &dyn Log) -> Vec<Envelope<E>> {
    let mut events = Vec::new();
    for topic in log.topology().topics_of_event(E::NAME) {
        for partition in 0..log.topology().partitions_of(&topic) {
            let start = Position { topic: topic.clone(), partition, offset: 0 };
            let records = log.read(&start, usize::MAX).expect("the log can be read");
            events.extend(records.iter().filter_map(|record| record.decode().ok()));
        }
    }
    events
}

/// Waits until `count` words have been echoed, and returns them.
pub fn echoed(log: &dyn Log, count: usize) -> Vec<String> {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        let words = tally::words(log);
        if words.len() >= count {
            return words;
        }
        assert!(Instant::now() < deadline, "only {words:?} of {count} words were echoed");
        log.wait(Duration::from_millis(50)).expect("the log can be waited on");
    }
}

pub fn each_event_has_one_effect_across_restarts(backend: &mut dyn Backend) {
    for round in 1..=3 {
        for number in 0..30 {
            tally::send(backend.log(), tally::scan(number % 5), &format!("{round}-{number}"));
        }
        backend.start();
        echoed(backend.log(), round * 30 - 20);
        backend.stop();
    }
    backend.start();
    let mut words = echoed(backend.log(), 90);
    words.sort();
    words.dedup();
    assert_eq!(words.len(), 90, "no word was lost");
    assert_eq!(tally::words(backend.log()).len(), 90, "no word was echoed twice");
    backend.log().settle(&["tally"], &mut |_, _| {}).unwrap();
    assert_eq!(tally::COUNTS.read_values(backend.log()).unwrap(), [18; 5]);
}

pub fn the_interactive_lane_overtakes_the_bulk_one(backend: &mut dyn Backend) {
    let scan = tally::scan(1);
    let bulk = Context { lane: Lane::Bulk, ..tally::context(scan) };
    for _ in 0..60 {
        backend.log().publish(&bulk, DeadLetterRetried { id: "bulk".into() }).unwrap();
    }
    tally::send(backend.log(), scan, "urgent");
    backend.start();
    let place = echoed(backend.log(), 61).iter().position(|word| word == "urgent").unwrap();
    assert!(place < 30, "the interactive event came after {place} bulk ones");
}

pub fn a_retry_does_not_block_its_partition(backend: &mut dyn Backend) {
    let [slow, neighbour] = tally::scans_in_one_partition();
    for (scan, word) in [(slow, "fail-twice"), (slow, "after"), (neighbour, "other")] {
        tally::send(backend.log(), scan, word);
    }
    backend.start();
    assert_eq!(echoed(backend.log(), 3), ["other", "fail-twice", "after"]);
}

pub fn an_undecodable_record_is_set_aside_and_fails_its_scan(backend: &mut dyn Backend) {
    let [scan, _] = tally::scans_in_one_partition();
    let record = Record { key: scan.to_string(), value: "not Avro".into(), context: None };
    backend.log().append(vec![Outgoing { topic: tally::INPUT.into(), partition: 0, record: record.clone() }]).unwrap();
    tally::send(backend.log(), scan, "next");
    backend.start();
    assert_eq!(echoed(backend.log(), 1), ["next"]);
    let letters = all_events::<DeadLetter>(backend.log());
    assert_eq!(letters.len(), 1);
    assert_eq!(backend.log().record_at(&letters[0].body.position).unwrap().record, record);
    assert_eq!(all_events::<RequestFailed>(backend.log())[0].header.context.scan_id, Some(scan));
}

pub fn lag_shows_what_waits_and_positions_can_be_read_back(backend: &mut dyn Backend) {
    let backlog = |log: &dyn Log| log.lag("tally").unwrap().iter().map(|lag| lag.end - lag.next).sum::<i64>();
    for number in 0..7 {
        tally::send(backend.log(), tally::scan(number), &format!("word-{number}"));
    }
    assert_eq!(backlog(backend.log()), 7);
    backend.start();
    backend.log().settle(&["tally"], &mut |_, _| {}).unwrap();
    assert_eq!(backlog(backend.log()), 0);
    echoed(backend.log(), 7);
    for echo in all_events::<CheckpointSigned>(backend.log()) {
        let cause = backend.log().event_at::<DeadLetterRetried>(&echo.header.causes[0]).unwrap();
        assert_eq!(cause.body.id, echo.body.note);
        assert_eq!(cause.header.context, echo.header.context);
    }
}
