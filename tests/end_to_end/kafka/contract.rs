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
use std::time::Duration;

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
        let prefix = unique_prefix();
        let state = tempfile::tempdir().unwrap();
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
    for word in ["slow", "next"] {
        tally::send(&kafka.log, tally::scan(1), word);
    }
    kafka.start();
    assert_eq!(echoed(&kafka.log, 2), ["slow", "next"]);
}

/// In a child that [`Kafka::spawn`] started, runs the worker and never returns.
fn work_if_spawned() {
    if let (Ok(prefix), Ok(state)) = (std::env::var("TALLY_PREFIX"), std::env::var("TALLY_STATE")) {
        tracing_subscriber::fmt().with_writer(std::io::stderr).init();
        let _workers = connect(&prefix, Path::new(&state)).start_workers(tally::processors(), QUICK_RETRIES).unwrap();
        std::thread::sleep(Duration::from_secs(300));
        std::process::exit(1);
    }
}

impl Kafka {
    /// Runs the calling test again as a worker process, with a new disk as in a container.
    fn spawn(&self, life: u32) -> Process {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let root = self.state.path();
        command.args(["--nocapture", "--exact", std::thread::current().name().unwrap()]).current_dir(root);
        command.env("TALLY_PREFIX", &self.prefix).env("TALLY_STATE", text(root.join(life.to_string())));
        Process::start(&mut command, &root.join("log"))
    }
}

#[test]
fn a_worker_that_is_frozen_in_mid_event_is_fenced_when_it_resumes() {
    work_if_spawned();
    let mut kafka = Kafka::new();
    tally::send(&kafka.log, tally::scan(1), "slow");
    let frozen = kafka.spawn(0);
    eventually("the worker to take the event up", 120, || kafka.log.state("tally", "@started").unwrap().pop());
    frozen.signal("STOP");
    kafka.start();
    echoed(&kafka.log, 1);
    frozen.signal("CONT");
    let log = kafka.state.path().join("log");
    eventually("its commit to be refused", 60, || std::fs::read_to_string(&log).unwrap().find("fenced"));
    tally::send(&kafka.log, tally::scan(1), "next");
    assert_eq!(echoed(&kafka.log, 2), ["slow", "next"]);
}

#[test]
fn an_event_that_kills_its_worker_each_time_is_set_aside() {
    work_if_spawned();
    let kafka = Kafka::new();
    for word in ["before", "abort", "after"] {
        tally::send(&kafka.log, tally::scan(1), word);
    }
    let mut deaths = 0;
    let mut worker = kafka.spawn(0);
    eventually("the event after the fatal one", 240, || {
        if worker.child.try_wait().unwrap().is_some() {
            deaths += 1;
            worker = kafka.spawn(deaths);
        }
        (tally::words(&kafka.log) == ["before", "after"]).then_some(())
    });
    assert!(deaths >= 5, "{deaths}");
    assert_eq!(all_events::<DeadLetter>(&kafka.log)[0].body.error, "its worker died 5 times while processing it");
    assert_eq!(all_events::<RequestFailed>(&kafka.log)[0].header.context.scan_id, Some(tally::scan(1)));
}
