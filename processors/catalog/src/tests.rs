use crate::{CatalogProcessor, Reader};
use proofline_core::Log;
use proofline_core::testing::Driver;
use proofline_core::testing::scores::{IMAGE, SCAN, TENANT, finding, image_scored, publish, request, rescore};
use proofline_schemas::catalog::{RequestStatus, ScanSummary};
use proofline_schemas::events::*;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef};
use proofline_schemas::report::{FindingCounts, Verdict};
use proofline_schemas::{BlobHash, Digest, RequestId, Score, Timestamp};

/// A catalog with one scan at its first revision, which has two findings.
fn scanned() -> Driver {
    let mut driver = Driver::single("catalog", CatalogProcessor);
    publish(&*driver.log, &request(1), image_scored(1), &[finding("CVE-1", 60), finding("CVE-10", 30)], &[]);
    driver.run();
    driver
}

fn reader(driver: &Driver) -> Reader<'_> {
    Reader { log: &*driver.log, tenant: TENANT }
}

fn summary(driver: &Driver) -> ScanSummary {
    reader(driver).scan(SCAN).unwrap().unwrap()
}

fn asked_again(at: i64) -> ScoreConfirmed {
    let asked = Asked { reference: "app:latest".into(), at: Timestamp(at) };
    ScoreConfirmed { revision: 1, proof_root: Digest([1; 32]), asked }
}

fn piece(kind: EvidenceKind) -> EvidenceRef {
    EvidenceRef { kind, subject: "2030-01-01".into(), blob: BlobHash([0xcc; 32]), digest: Digest::default() }
}

fn evidence(kind: EvidenceKind) -> EvidenceAdded {
    EvidenceAdded { pieces: vec![piece(kind)], at: Timestamp(0) }
}

#[test]
fn a_score_lists_its_scan_and_answers_its_request() {
    let driver = scanned();
    let expected = ScanSummary {
        scan_id: SCAN,
        image: IMAGE.into(),
        image_digest: Digest([0xbb; 32]),
        revision: 1,
        score: Score::hundredths(25),
        verdict: Verdict::Pass,
        proof_root: Digest([1; 32]),
        findings: FindingCounts::default(),
        created_at: Timestamp(100),
        requested_at: Timestamp(100),
        updated_at: Timestamp(100),
        in_fleet: true,
    };
    assert_eq!(reader(&driver).scans("aaa").unwrap(), [expected]);
    assert_eq!(reader(&driver).scans_named(IMAGE).unwrap(), [(Timestamp(100), SCAN)]);
    let answered =
        RequestStatus { tenant: TENANT.into(), scan_id: Some(SCAN), revision: Some(1), ..RequestStatus::default() };
    assert_eq!(reader(&driver).request(RequestId([1; 16])).unwrap(), Some(answered));
}

#[test]
fn another_tenant_sees_nothing_of_it() {
    let driver = scanned();
    // This tenant's name is the start of the other's.
    let stranger = Reader { log: &*driver.log, tenant: "ac" };
    assert_eq!(stranger.scans("").unwrap(), []);
    assert_eq!(stranger.scans_named(IMAGE).unwrap(), []);
    assert_eq!(stranger.request(RequestId([1; 16])).unwrap(), None);
}

#[test]
fn each_revision_keeps_its_own_findings_and_a_duplicate_changes_nothing() {
    let mut driver = scanned();
    publish(&*driver.log, &rescore(), image_scored(2), &[finding("CVE-10", 70)], &["CVE-1"]);
    publish(&*driver.log, &request(1), image_scored(1), &[finding("CVE-1", 60)], &[]);
    driver.run();
    let scan = summary(&driver);
    let catalog = reader(&driver);
    assert_eq!(scan.revision, 2);
    assert_eq!(catalog.findings(&scan, 1).unwrap(), [finding("CVE-1", 60), finding("CVE-10", 30)]);
    assert_eq!(catalog.findings(&scan, 2).unwrap(), [finding("CVE-10", 70)]);
    assert_eq!(catalog.unchanged_finding(&scan, 2, "CVE-10").unwrap().unwrap().finding, finding("CVE-10", 70));
    assert_eq!(catalog.unchanged_finding(&scan, 1, "CVE-10").unwrap(), None);
    assert_eq!(catalog.unchanged_finding(&scan, 2, "CVE-1").unwrap(), None);
}

#[test]
fn a_revision_whose_parent_is_missing_is_a_dead_letter_until_it_is_retried() {
    let mut driver = scanned();
    driver.send(&rescore(), image_scored(3));
    let [entry] = reader(&driver).dead_letters().unwrap().try_into().unwrap();
    assert_eq!(entry.letter.error, "revision 3 arrived, but revision 2 is missing from the log");
    assert_eq!(summary(&driver).revision, 1);
    driver.send(&rescore(), DeadLetterRetried { id: entry.id });
    assert_eq!(reader(&driver).dead_letters().unwrap(), []);
}

#[test]
fn a_retired_scan_is_listed_again_only_after_a_later_request() {
    let mut driver = scanned();
    let before = summary(&driver);
    driver.send(&rescore(), ScanRetired { idle_since: Timestamp(100) });
    assert_eq!(reader(&driver).scans("").unwrap(), []);
    driver.send(&request(2), asked_again(100));
    assert_eq!(reader(&driver).scans("").unwrap(), []);
    driver.send(&request(3), asked_again(101));
    let expected = ScanSummary { image: "app:latest".into(), requested_at: Timestamp(101), ..before };
    assert_eq!(reader(&driver).scans("").unwrap(), [expected]);
}

#[test]
fn an_expiry_takes_its_waivers_off_the_list_of_those_to_announce() {
    let mut driver = Driver::single("catalog", CatalogProcessor);
    driver.send(&Context::of_tenant(TENANT), evidence(EvidenceKind::Waivers));
    assert_eq!(reader(&driver).expiring().unwrap(), [(TENANT.to_owned(), piece(EvidenceKind::Waivers))]);
    driver.send(&Context::of_tenant(TENANT), evidence(EvidenceKind::Expiry));
    assert_eq!(reader(&driver).expiring().unwrap(), []);
    assert_eq!(reader(&driver).evidence().unwrap(), [piece(EvidenceKind::Expiry), piece(EvidenceKind::Waivers)]);
}

/// The last event is only the first part of a revision, so the catalog is in the middle of one.
fn with_many_kinds_of_state() -> Driver {
    let mut driver = scanned();
    driver.send(&Context::of_tenant(TENANT), evidence(EvidenceKind::Waivers));
    driver.send(&rescore(), ScanRetired { idle_since: Timestamp(50) });
    driver.send(&rescore(), FindingsScored { revision: 2, changed: Vec::new(), removed: Vec::new() });
    driver
}

#[test]
fn the_stored_keys_are_those_of_earlier_releases() {
    let scan = "aa".repeat(16);
    let blob = format!("blake3:{}", "cc".repeat(32));
    let expected = [
        format!("evidence/acme/waivers/2030-01-01/{blob}"),
        format!("expiring/acme/2030-01-01/{blob}"),
        format!("finding/{scan}/CVE-1"),
        format!("finding/{scan}/CVE-10"),
        format!("idle/{scan}"),
        format!("name/acme/{}/{scan}", Digest::of(IMAGE.as_bytes()).hex()),
        format!("parts/{scan}"),
        format!("request/{}", "01".repeat(16)),
        format!("revision/{scan}/0000000001"),
        format!("scan/acme/{scan}"),
    ];
    assert_eq!(with_many_kinds_of_state().stored_keys("catalog"), expected);

    let request = RequestId([1; 16]);
    assert_eq!(crate::state::PENDING.of(&SCAN).stored_key(&request), format!("pending/{scan}/{request}"));
    assert_eq!(crate::state::RETIRED.stored_key(&SCAN), format!("retired/{scan}"));
    assert_eq!(crate::state::DEAD_LETTERS.stored_key("id"), "dead/id");
    assert_eq!(crate::state::POLICY.stored_key(), "policy");
}

#[test]
fn state_that_is_restored_from_the_log_is_the_same() {
    let mut driver = with_many_kinds_of_state();
    assert_eq!(driver.rebuild("catalog", &CatalogProcessor), 0);
}

#[test]
fn a_failure_of_a_scan_fails_the_requests_that_wait_for_it() {
    let mut driver = Driver::single("catalog", CatalogProcessor);
    let request_id = RequestId([1; 16]);
    let waiting = RequestStatus { tenant: TENANT.into(), scan_id: Some(SCAN), ..RequestStatus::default() };
    let partition = driver.log.topology().partition_of_key(&SCAN.to_string());
    driver.log.set_state("catalog", partition, &crate::state::REQUESTS.stored_key(&request_id), &waiting);
    driver.log.set_state("catalog", partition, &crate::state::PENDING.of(&SCAN).stored_key(&request_id), &request_id);
    assert_eq!(reader(&driver).pending(SCAN).unwrap(), std::slice::from_ref(&waiting));

    let failure = RequestFailed { stage: "score".into(), message: "no key".into(), retriable: false };
    driver.send(&rescore(), failure.clone());
    assert_eq!(reader(&driver).pending(SCAN).unwrap(), []);
    assert_eq!(reader(&driver).request(request_id).unwrap(), Some(RequestStatus { failure: Some(failure), ..waiting }));
    assert_eq!(reader(&driver).ended_requests().unwrap(), [(request_id, Some(SCAN))].into());
}
