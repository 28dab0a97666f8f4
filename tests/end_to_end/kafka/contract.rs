//! The contract that the embedded log passes too, and what only separate processes can show.

use super::{client_settings, unique_prefix};
use crate::harness::servers::{Process, brokers};
use crate::harness::{eventually, text};
use proofline_core::Log;
use proofline_core::testing::contract::{Backend, QUICK_RETRIES, all_events, echoed};
use proofline_core::testing::tally;
use proofline_kafka::{Cluster, KafkaLog, Workers};
use proofline_schemas::events::{CheckpointSigned, DeadLetter, RequestFailed};
use std::path::Path;

struct Kafka {
    workers: Option<Workers>,
    log: KafkaLog,
    prefix: String,
    state: tempfile::TempDir,
}

fn connect(prefix: &str, state: &Path) -> KafkaLog {
    KafkaLog::connect(Cluster::new(brokers().into(), prefix, client_settings()), tally::topology(), state).unwrap()
}

impl Kafka {
    fn new() -> Self {
        let (prefix, state) = (unique_prefix(), tempfile::tempdir().unwrap());
        Cluster::new(brokers().into(), &prefix, client_settings())
            .apply(tally::topology(), None, None, "test".into())
            .unwrap();
        Self { workers: None, log: connect(&prefix, state.path()), prefix, state }
    }
}

impl Backend for Kafka {
    fn log(&self) -> &dyn Log {
        &self.log
    }

    fn start(&mut self) {
        self.workers = Some(self.log.start_workers(tally::processors(), QUICK_RETRIES).unwrap());
    }

    fn stop(&mut self) {
        self.workers = None;
    }
}

proofline_core::log_contract!(Kafka::new());

#[test]
fn state_is_restored_after_its_disk_is_lost() {
    let mut kafka = Kafka::new();
    for round in 1..=2 {
        tally::send(&kafka.log, tally::scan(1), "word");
        kafka.start();
        echoed(&kafka.log, round);
        kafka.stop();
        std::fs::remove_dir_all(kafka.state.path().join("test/tally")).unwrap();
    }
    let counts: Vec<_> = all_events::<CheckpointSigned>(&kafka.log).iter().map(|echo| echo.body.size).collect();
    assert_eq!(counts, [1, 2]);
}

#[test]
fn work_that_outlasts_the_poll_interval_is_committed_once() {
    let mut kafka = Kafka::new();
    ["slow", "next"].iter().for_each(|word| tally::send(&kafka.log, tally::scan(1), word));
    kafka.start();
    assert_eq!(echoed(&kafka.log, 2), ["slow", "next"]);
}

#[test]
fn an_event_that_kills_its_worker_each_time_is_set_aside() {
    // The same test is also the worker, in a child process.
    if let (Ok(prefix), Ok(state)) = (std::env::var("TALLY_PREFIX"), std::env::var("TALLY_STATE")) {
        let _workers = connect(&prefix, Path::new(&state)).start_workers(tally::processors(), QUICK_RETRIES).unwrap();
        return std::thread::sleep(std::time::Duration::from_secs(300));
    }
    let kafka = Kafka::new();
    ["before", "abort", "after"].iter().for_each(|word| tally::send(&kafka.log, tally::scan(1), word));
    let mut deaths = 0;
    let start = |deaths: u32| {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        // Each life has a new disk, as in a container.
        command.args(["--exact", "kafka::contract::an_event_that_kills_its_worker_each_time_is_set_aside"]);
        command
            .env("TALLY_PREFIX", &kafka.prefix)
            .env("TALLY_STATE", text(kafka.state.path().join(deaths.to_string())));
        Process::start(command.current_dir(kafka.state.path()), &kafka.state.path().join("log"))
    };
    let mut worker = start(deaths);
    eventually("the event after the fatal one", 240, || {
        if worker.0.try_wait().unwrap().is_some() {
            deaths += 1;
            worker = start(deaths);
        }
        (tally::words(&kafka.log) == ["before", "after"]).then_some(())
    });
    assert!(deaths >= 5, "{deaths}");
    assert_eq!(all_events::<DeadLetter>(&kafka.log)[0].body.error, "its worker died 5 times while processing it");
    assert_eq!(all_events::<RequestFailed>(&kafka.log)[0].header.context.scan_id, Some(tally::scan(1)));
}
