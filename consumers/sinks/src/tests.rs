use super::*;
use ::parquet::file::reader::{FileReader, SerializedFileReader};
use ::parquet::record::Field;
use proofline_blobs::Folder;
use proofline_core::testing::MemoryLog;
use proofline_core::testing::scores::{SCAN, finding, image_scored, publish, request, rescore};
use proofline_core::{LogExt, Topology};
use proofline_schemas::events::ScanRetired;
use proofline_schemas::report::Finding;
use proofline_schemas::{Digest, Timestamp};
use serde_json::{Value, json};
use std::fs;
use std::path::PathBuf;

/// One row each of `revisions`, `manifests`, `bundles`, `finding_changes` and `requests`.
const ROWS_OF_FIRST_REVISION: usize = 5;

struct Fixture {
    log: MemoryLog,
    directory: tempfile::TempDir,
}

impl Fixture {
    fn with_first_revision(finding: Finding) -> Self {
        let log = MemoryLog::new(Topology::standard());
        publish(&log, &request(1), image_scored(1), &[finding], &[]);
        Self { log, directory: tempfile::tempdir().unwrap() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn sink(&self, format: FileFormat) -> Files {
        Files::new(Folder::in_directory(self.directory.path()), format)
    }

    /// Each call opens the sink anew, as a new process would.
    fn catch_up(&self, format: FileFormat) -> Result<usize, String> {
        let blobs = Blobs::in_directory(&self.path("blobs"));
        catch_up(&mut self.sink(format), &self.log, &blobs, &|| false).map_err(|error| match error {
            SinkError::Store { cause, .. } => cause,
            other => other.to_string(),
        })
    }

    /// The rows of all of a table's NDJSON parts, in order.
    fn rows(&self, table: &str) -> Vec<Value> {
        let mut parts: Vec<_> = fs::read_dir(self.path(table)).unwrap().map(|part| part.unwrap().path()).collect();
        parts.sort();
        let text: String = parts.iter().map(|part| fs::read_to_string(part).unwrap()).collect();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn column(&self, table: &str, name: &str) -> Vec<Value> {
        self.rows(table).into_iter().map(|mut row| row[name].take()).collect()
    }
}

#[test]
fn a_revision_becomes_a_row() {
    let fixture = Fixture::with_first_revision(finding("CVE-1", 60));
    assert_eq!(fixture.catch_up(FileFormat::Ndjson), Ok(ROWS_OF_FIRST_REVISION));
    let expected = json!({
        "scan_id": SCAN, "revision": 1, "tenant": "acme", "image_digest": Digest([0xbb; 32]), "score": 0.25,
        "verdict": "pass", "proof_root": Digest([1; 32]), "open_findings": 0, "suppressed_findings": 0,
        "reachable_findings": 0, "fixable_findings": 0, "kev_findings": 0, "in_fleet": true,
        "created_at": "1970-01-01T00:01:40Z", "scored_at": "1970-01-01T00:01:40Z",
    });
    assert_eq!(fixture.rows("revisions"), [expected]);
}

#[test]
fn a_later_run_adds_only_what_is_new() {
    let fixture = Fixture::with_first_revision(finding("CVE-1", 60));
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    assert_eq!(fixture.catch_up(FileFormat::Ndjson), Ok(0));
    publish(&fixture.log, &rescore(), image_scored(2), &[], &["CVE-1"]);
    fixture.log.publish(&rescore(), ScanRetired { idle_since: Timestamp(100) }).unwrap();
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    assert_eq!(fixture.column("finding_changes", "finding_key"), ["CVE-1", "CVE-1"]);
    assert_eq!(fixture.column("finding_changes", "removed"), [false, true]);
    assert_eq!(fixture.column("finding_changes", "score"), [json!(0.6), Value::Null]);
    assert_eq!(fixture.column("requests", "revision"), [1]);
    assert_eq!(fixture.column("retirements", "idle_since"), ["1970-01-01T00:01:40Z"]);
}

#[test]
fn a_run_that_was_killed_before_it_stored_its_offsets_leaves_no_row_twice() {
    let fixture = Fixture::with_first_revision(finding("CVE-1", 60));
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    let earlier_state = fs::read(fixture.path("_ndjson.json")).unwrap();
    publish(&fixture.log, &rescore(), image_scored(2), &[], &[]);
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    fs::write(fixture.path("_ndjson.json"), earlier_state).unwrap();
    publish(&fixture.log, &rescore(), image_scored(3), &[], &[]);
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    assert_eq!(fixture.column("revisions", "revision"), [1, 2, 3]);
}

#[test]
fn a_sink_that_was_filled_from_another_log_is_refused_until_it_is_cleared() {
    let mut fixture = Fixture::with_first_revision(finding("CVE-1", 60));
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    fixture.log = MemoryLog::new(Topology::standard());
    publish(&fixture.log, &request(2), image_scored(1), &[finding("CVE-2", 60)], &[]);
    let refusal = "it was filled from another log, or from a later state of this one; start it over with --rebuild";
    assert_eq!(fixture.catch_up(FileFormat::Ndjson), Err(refusal.into()));
    fixture.sink(FileFormat::Ndjson).clear().unwrap();
    fixture.catch_up(FileFormat::Ndjson).unwrap();
    assert_eq!(fixture.column("finding_changes", "id"), ["CVE-2"]);
}

#[test]
fn a_sink_of_a_newer_release_is_refused() {
    let fixture = Fixture::with_first_revision(finding("CVE-1", 60));
    fs::write(fixture.path("_ndjson.json"), r#"{"format": 2, "parts": 0, "place": {}}"#).unwrap();
    assert_eq!(fixture.catch_up(FileFormat::Ndjson), Err(NEWER_FORMAT.into()));
}

#[test]
fn parquet_keeps_types_and_nulls_and_holds_no_nul_character() {
    let fixture = Fixture::with_first_revision(Finding { package: "a\0b".into(), ..finding("CVE-1", 60) });
    assert_eq!(fixture.catch_up(FileFormat::Parquet), Ok(ROWS_OF_FIRST_REVISION));
    let file = fs::File::open(fixture.path("finding_changes/part-00000000.parquet")).unwrap();
    let reader = SerializedFileReader::new(file).unwrap();
    let row = reader.get_row_iter(None).unwrap().next().unwrap().unwrap();
    let fields: Vec<_> = row.into_columns().into_iter().map(|(_, field)| field).collect();
    let text = |text: &str| Field::Str(text.to_owned());
    let expected = [
        text(&SCAN.to_string()),
        Field::Long(1),
        text("CVE-1"),
        Field::Bool(false),
        text("CVE-1"),
        text("a\u{fffd}b"),
        text("1"),
        Field::Null,
        Field::Null,
        Field::Double(0.6),
        text("high"),
        Field::Double(7.5),
        Field::Null,
        Field::Bool(false),
        text("unknown"),
        text("no-sink-data"),
        text("T4"),
        text("open"),
        Field::Null,
        text(&Digest([60; 32]).to_string()),
    ];
    assert_eq!(fields, expected);
}
