use super::*;
use proofline_core::Topology;
use proofline_core::testing::MemoryLog;
use proofline_core::testing::http::{Response, Server};
use proofline_core::testing::scores::{IMAGE, SCAN, TENANT, finding, image_scored, publish, request, rescore};
use proofline_schemas::events::{Asked, ImageScored};
use proofline_schemas::report::{Finding, Verdict};
use serde_json::{Value, json};
use std::cell::RefCell;

#[derive(Default)]
struct StateInMemory {
    entries: RefCell<BTreeMap<String, Bytes>>,
}

impl Store for StateInMemory {
    fn get(&self, key: &str) -> Result<Option<Bytes>, LogError> {
        Ok(self.entries.borrow().get(key).cloned())
    }

    fn scan(&self, prefix: &str) -> Result<Vec<(String, Bytes)>, LogError> {
        Ok(self.entries.borrow().clone().into_iter().filter(|(key, _)| key.starts_with(prefix)).collect())
    }
}

impl EndpointState for StateInMemory {
    fn commit(&self, changes: &Changes) -> Result<(), LogError> {
        for (key, value) in changes.clone() {
            match value {
                Some(value) => self.entries.borrow_mut().insert(key, value),
                None => self.entries.borrow_mut().remove(&key),
            };
        }
        Ok(())
    }
}

struct Fixture {
    log: MemoryLog,
    state: StateInMemory,
    server: Server,
    endpoint: Endpoint,
}

impl Fixture {
    /// The server answers with `statuses` in turn, and then with 200.
    fn new(mut settings: Value, statuses: &'static [u16]) -> Self {
        let mut statuses = statuses.iter().copied();
        let server =
            Server::start(move |_| Response::new(statuses.next().unwrap_or(200), "").with_header("retry-after", "0"));
        settings["url"] = json!(format!("{}/secret-path", server.url()));
        let endpoint = serde_json::from_value(settings).unwrap();
        Self { log: MemoryLog::new(Topology::standard()), state: StateInMemory::default(), server, endpoint }
    }

    /// An endpoint that has learned of one scan, whose one finding scores 0.60.
    fn after_first_round(settings: Value, statuses: &'static [u16]) -> Self {
        let fixture = Self::new(settings, statuses);
        publish(&fixture.log, &request(1), image_scored(1), &[finding("CVE-1", 60)], &[]);
        assert_eq!(fixture.round(0, DigestTiming::Now).unwrap(), Round { sent: 0, learned: true });
        fixture
    }

    fn round(&self, now: i64, timing: DigestTiming) -> Result<Round, NotifyError> {
        Notifier::new(&self.endpoint)?.round(&self.state, &self.log, Timestamp(now), timing)
    }

    fn rescore(&self, revision: i32, changed: Finding) {
        publish(&self.log, &rescore(), image_scored(revision), &[changed], &[]);
    }

    /// Runs a round, and returns the bodies that the server got.
    fn messages(&self, now: i64, timing: DigestTiming) -> Vec<Value> {
        self.round(now, timing).unwrap();
        self.server.take_requests().iter().map(|request| serde_json::from_slice(&request.body).unwrap()).collect()
    }

    fn texts(&self, now: i64, timing: DigestTiming) -> Vec<Value> {
        self.messages(now, timing).into_iter().map(|mut message| message["text"].take()).collect()
    }
}

fn digest_text(change: &str) -> String {
    format!("Proofline: 1 image changed\n• CVE-1 in libexample: {change} ({IMAGE})")
}

#[test]
fn a_digest_tells_of_a_verdict_and_a_finding_once() {
    let fixture = Fixture::after_first_round(json!({}), &[]);
    let blocked = ImageScored { verdict: Verdict::Block, ..image_scored(2) };
    publish(&fixture.log, &rescore(), blocked, &[Finding { kev: true, ..finding("CVE-1", 90) }], &[]);
    let [message] = fixture.messages(0, DigestTiming::Now).try_into().unwrap();

    let proof_root = Digest([2; 32]);
    let expected = json!({
        "imageCount": 1, "verdictCount": 1, "findingCount": 1,
        "verdicts": [{
            "image": IMAGE, "tenant": TENANT, "scanId": SCAN, "revision": 2, "proofRoot": proof_root,
            "from": "pass", "to": "block", "score": 0.25,
        }],
        "findings": [{
            "id": "CVE-1", "package": "libexample", "message": "it entered KEV, score +0.30", "delta": 0.3,
            "proofBefore": Digest([60; 32]), "proofAfter": Digest([90; 32]), "score": 0.9, "imageCount": 1,
            "examples": [{"image": IMAGE, "tenant": TENANT, "scanId": SCAN, "revision": 2, "proofRoot": proof_root}],
        }],
    });
    assert_eq!(message["type"], "scanner.changes.digest");
    assert_eq!(message["data"], expected);
    assert_eq!(fixture.round(0, DigestTiming::Now).unwrap(), Round::default());
}

#[test]
fn a_score_that_creeps_is_news_once_it_is_far_from_what_was_last_told() {
    let fixture = Fixture::after_first_round(json!({}), &[]);
    fixture.rescore(2, finding("CVE-1", 63));
    assert_eq!(fixture.texts(0, DigestTiming::Now), [""; 0]);
    fixture.rescore(3, finding("CVE-1", 66));
    assert_eq!(fixture.texts(0, DigestTiming::Now), [digest_text("score +0.06")]);
}

#[test]
fn a_score_that_moves_back_before_the_digest_is_no_news() {
    let fixture = Fixture::after_first_round(json!({}), &[]);
    fixture.rescore(2, finding("CVE-1", 90));
    fixture.rescore(3, finding("CVE-1", 60));
    assert_eq!(fixture.texts(0, DigestTiming::Now), [""; 0]);
}

#[test]
fn a_digest_waits_for_the_endpoints_interval() {
    let fixture = Fixture::after_first_round(json!({"digest_minutes": 1}), &[]);
    fixture.rescore(2, finding("CVE-1", 90));
    assert_eq!(fixture.texts(1000, DigestTiming::AfterInterval), [""; 0]);
    assert_eq!(fixture.texts(1059, DigestTiming::AfterInterval), [""; 0]);
    assert_eq!(fixture.texts(1060, DigestTiming::AfterInterval), [digest_text("score +0.30")]);
}

#[test]
fn an_endpoint_of_another_tenant_hears_nothing() {
    let fixture = Fixture::after_first_round(json!({"tenant": "other"}), &[]);
    fixture.rescore(2, finding("CVE-1", 90));
    assert_eq!(fixture.texts(0, DigestTiming::Now), [""; 0]);
}

#[test]
fn a_message_that_was_not_taken_is_sent_again_with_the_same_key_and_body() {
    let fixture = Fixture::after_first_round(json!({}), &[503, 403]);
    fixture.rescore(2, finding("CVE-1", 90));
    let error = fixture.round(0, DigestTiming::Now).unwrap_err();
    assert_eq!(error.to_string(), format!("{} answered 403 Forbidden", fixture.server.url()));
    assert_eq!(fixture.round(500, DigestTiming::Now).unwrap(), Round { sent: 1, learned: false });
    let [first, second, third] = fixture.server.take_requests().try_into().unwrap();
    for later in [second, third] {
        assert_eq!(later.headers["idempotency-key"], first.headers["idempotency-key"]);
        assert_eq!(later.body, first.body);
    }
}

#[test]
fn an_images_name_cannot_add_a_line_or_a_mention_to_a_slack_message() {
    let fixture = Fixture::new(json!({"format": "slack", "events": ["scanner.scan.completed"]}), &[]);
    fixture.round(0, DigestTiming::Now).unwrap();
    let asked = Asked { reference: "app\n<!channel>".into(), at: Timestamp(100) };
    publish(&fixture.log, &request(1), ImageScored { asked: Some(asked), ..image_scored(1) }, &[], &[]);
    let expected = json!({"text": "Proofline scanned app &lt;!channel&gt;: pass"});
    assert_eq!(fixture.messages(0, DigestTiming::Now), [expected]);
}

#[test]
fn an_endpoint_learns_the_fleet_again_when_the_log_is_another() {
    let mut fixture = Fixture::after_first_round(json!({}), &[]);
    fixture.log = MemoryLog::new(Topology::standard());
    publish(&fixture.log, &request(2), image_scored(1), &[finding("CVE-2", 90)], &[]);
    assert_eq!(fixture.round(0, DigestTiming::Now).unwrap(), Round { sent: 0, learned: true });
}

#[test]
fn the_stored_progress_is_that_of_earlier_releases() {
    let fixture = Fixture::new(json!({}), &[]);
    fixture.round(0, DigestTiming::Now).unwrap();
    let stored = r#"{"format":1,"place":{},"hasLearned":true,"pendingSince":null,"messages":0}"#;
    assert_eq!(fixture.state.scan("").unwrap(), [("progress".to_owned(), Bytes::from(stored))]);
}
