use crate::EmbeddedLog;
use crate::database::Durability;
use proofline_core::Log;
use proofline_core::testing::contract::{Backend, QUICK_RETRIES, echoed};
use proofline_core::testing::tally;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

fn open(directory: &Path) -> EmbeddedLog {
    EmbeddedLog::new(directory, tally::topology(), Arc::new(|| Ok(tally::processors())), QUICK_RETRIES)
}

struct Embedded {
    log: EmbeddedLog,
    directory: tempfile::TempDir,
}

impl Embedded {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { log: open(directory.path()), directory }
    }
}

impl Backend for Embedded {
    fn log(&self) -> &dyn Log {
        &self.log
    }

    fn start(&mut self) {
        self.log.wait(Duration::ZERO).unwrap();
    }

    fn stop(&mut self) {
        self.log = open(self.directory.path());
    }
}

proofline_core::log_contract!(Embedded::new());

#[test]
fn a_client_is_served_by_the_holder_and_takes_over_when_it_leaves() {
    let root = tempfile::tempdir().unwrap();
    let directory = root.path().join("a-path-too-long-for-a-socket/".repeat(5));
    let holder = open(&directory);
    let client = open(&directory);
    tally::send(&holder, tally::scan(1), "first");
    tally::send(&client, tally::scan(1), "second");
    assert_eq!(echoed(&client, 2), ["first", "second"]);
    drop(holder);
    tally::send(&client, tally::scan(1), "third");
    assert_eq!(echoed(&client, 3), ["first", "second", "third"]);
    assert_eq!(tally::COUNTS.read_values(&client).unwrap(), [3]);
}

#[test]
fn a_directory_from_a_newer_release_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let mut batch = rocksdb::WriteBatch::default();
    batch.put("format", "2");
    crate::Database::try_open(directory.path()).unwrap().unwrap().write(batch, Durability::Synced).unwrap();
    assert!(open(directory.path()).lag("tally").unwrap_err().0.contains("a newer release"));
}
