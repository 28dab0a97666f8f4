use super::crash_guard::{MARK_KEY, MAX_DEATHS, Mark};
use crate::testing::{Driver, tally};
use crate::{Log, LogExt};
use proofline_schemas::events::{DeadLetter, Position, RequestFailed};

fn driver() -> Driver {
    Driver::new(tally::topology(), tally::processors())
}

#[test]
fn a_retry_holds_back_its_own_key_and_no_other() {
    let mut driver = driver();
    let [slow, neighbour] = tally::scans_in_one_partition();
    for (scan, word) in [(slow, "fail-twice"), (slow, "after"), (neighbour, "other")] {
        tally::send(&*driver.log, scan, word);
    }
    driver.run();
    assert_eq!(tally::words(&*driver.log), ["other"]);
    driver.advance(5_000);
    assert_eq!(tally::words(&*driver.log), ["other"]);
    driver.restart();
    driver.advance(9_999);
    assert_eq!(tally::words(&*driver.log), ["other"], "the second wait is twice the first");
    driver.advance(1);
    assert_eq!(tally::words(&*driver.log), ["other", "fail-twice", "after"]);
    assert_eq!(driver.log.state("tally", "@parked/").unwrap(), []);
}

#[test]
fn an_event_that_keeps_failing_is_set_aside_and_its_request_fails() {
    let mut driver = driver();
    tally::send(&*driver.log, tally::scan(1), "fail-always");
    for _ in 0..10 {
        driver.advance(120_000);
    }
    let [letter] = driver.events::<DeadLetter>().try_into().unwrap();
    assert_eq!(letter.body.attempts, 5);
    assert_eq!(letter.body.error, "the service is down");
    assert!(driver.log.record_at(&letter.body.position).is_ok());
    assert!(driver.events::<RequestFailed>()[0].body.retriable);
}

#[test]
fn a_failed_event_leaves_none_of_its_effects() {
    let mut driver = driver();
    for word in ["reject", "panic", "fine"] {
        tally::send(&*driver.log, tally::scan(1), word);
    }
    driver.run();
    assert_eq!(tally::words(&*driver.log), ["fine"]);
    assert_eq!(tally::COUNTS.read_values(&*driver.log).unwrap(), [1]);
    let failures: Vec<_> = driver.events::<RequestFailed>().into_iter().map(|event| event.body.message).collect();
    assert_eq!(failures, ["that word is not allowed", "the processor panicked: told to"]);
    assert_eq!(driver.events::<DeadLetter>().len(), 1, "bad input is no dead letter");
}

#[test]
fn an_event_is_set_aside_only_after_the_last_allowed_death() {
    for (earlier_deaths, words) in [(MAX_DEATHS - 2, &["fatal", "next"][..]), (MAX_DEATHS - 1, &["next"])] {
        let mut driver = driver();
        let scan = tally::scan(1);
        tally::send(&*driver.log, scan, "fatal");
        tally::send(&*driver.log, scan, "next");
        let partition = driver.log.topology().partition_of_key(&scan.to_string());
        let position = Position { topic: tally::INPUT.into(), partition, offset: 0 };
        driver.log.set_state("tally", partition, MARK_KEY, &Mark { position, deaths: earlier_deaths, process: 0 });
        driver.restart();
        driver.run();
        assert_eq!(tally::words(&*driver.log), words);
        assert_eq!(driver.log.state("tally", MARK_KEY).unwrap(), []);
    }
}

#[test]
fn a_commit_that_fails_at_any_point_is_made_again_exactly_once() {
    let words: Vec<_> = (0..40).map(|number| format!("word-{number}")).collect();
    for failing_commit in 0..18 {
        let mut driver = driver();
        for word in &words {
            tally::send(&*driver.log, tally::scan(1), word);
        }
        driver.log.fail_commit(failing_commit);
        driver.run();
        assert_eq!(driver.restarts(), 1);
        assert_eq!(tally::words(&*driver.log), words);
        assert_eq!(tally::COUNTS.read_values(&*driver.log).unwrap(), [40]);
    }
}
