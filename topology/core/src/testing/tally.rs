//! A toy processor for testing the runtime: it counts the words sent to each scan, echoes them, and fails on demand.

use crate::{Fault, Incoming, Log, LogExt, Processor, Processors, StateStore, Step, Topology};
use proofline_schemas::events::{CheckpointSigned, Context, DeadLetterRetried};
use proofline_schemas::{RequestId, ScanId};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub const INPUT: &str = "words";
/// How many words have come under each record key.
pub static COUNTS: StateStore<str, i64> = StateStore::new("tally", "count/");

pub fn topology() -> Topology {
    let text = r#"
        partitions = 2
        retention_ms = -1
        [topics]
        words = { key = "scan", bulk = true, events = ["DeadLetterRetried"] }
        echoes = { key = "single", events = ["CheckpointSigned"] }
        request-failures = { key = "scan", events = ["RequestFailed"] }
        dead-letters = { key = "scan", events = ["DeadLetter"] }
        deployment = { key = "single", events = ["TopologyApplied"] }
        [[processors]]
        name = "tally"
        inputs = ["words"]
        outputs = ["echoes"]
        batch = 8
    "#;
    Topology::parse(text).expect("the toy topology is valid")
}

pub fn processors() -> Processors {
    [("tally".to_owned(), Arc::new(Tally::default()) as _)].into()
}

pub fn scan(number: u8) -> ScanId {
    ScanId([number; 16])
}

pub fn scans_in_one_partition() -> [ScanId; 2] {
    let topology = topology();
    let mut scans = (0..).map(scan).filter(|scan| topology.partition_of_key(&scan.to_string()) == 0);
    std::array::from_fn(|_| scans.next().expect("the range is endless"))
}

pub fn context(scan: ScanId) -> Context {
    Context { scan_id: Some(scan), request_id: Some(RequestId(scan.0)), ..Context::of_tenant("test") }
}

pub fn send(log: &dyn Log, scan: ScanId, word: &str) {
    log.publish(&context(scan), DeadLetterRetried { id: word.to_owned() }).expect("the log takes the word");
}

/// The words echoed so far, in the order of their commits.
pub fn words(log: &dyn Log) -> Vec<String> {
    super::contract::all_events::<CheckpointSigned>(log).into_iter().map(|echo| echo.body.note).collect()
}

#[derive(Default)]
struct Tally {
    failures: AtomicU32,
}

impl Processor for Tally {
    fn process(&self, input: &Incoming, step: &mut Step) -> Result<(), Fault> {
        let event = input.decode::<DeadLetterRetried>()?;
        let word = event.body.id;
        let count = COUNTS.get(step, &input.record.key)?.unwrap_or(0) + 1;
        COUNTS.put(step, &input.record.key, &count);
        step.emit(&event.header.context, None, CheckpointSigned { size: count, note: word.clone() })?;
        let down = || Err(Fault::Retry("the service is down".into()));
        match word.as_str() {
            "reject" => return Err(Fault::Reject("that word is not allowed".into())),
            "fail-always" => return down(),
            "fail-twice" if self.failures.fetch_add(1, Ordering::Relaxed) < 2 => return down(),
            "panic" => panic!("told to"),
            "abort" => std::process::abort(),
            "slow" => std::thread::sleep(Duration::from_secs(9)),
            _ => {}
        }
        Ok(())
    }
}
