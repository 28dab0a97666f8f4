use super::*;
use proofline_core::testing::http::{Request, Response, Server};
use proofline_core::testing::{Driver, scores};
use proofline_core::{Processors, Topology};
use proofline_proof::keys::{Algorithm, SigningKey};
use proofline_proof::merkle::{self, Checkpoint, Hash, Inclusion};
use proofline_proof::{canonical, dsse};
use proofline_schemas::Payload;
use proofline_schemas::events::DeadLetter;
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// The first leaf of the tests' log. The second is the submission.
const EARLIER_LEAF: &[u8] = b"someone else's entry";

/// A signed score, and what a Rekor log of two leaves would hold for it.
#[derive(Clone)]
struct Sample {
    scored: ImageScored,
    submission: SubmissionRequested,
    log_key: PublicKey,
    leaf_hashes: [Hash; 2],
    checkpoint: String,
    entry: LogEntry,
}

fn signed_score(algorithm: Algorithm) -> ImageScored {
    let key = SigningKey::generate(algorithm).unwrap();
    let root = dsse::sign(&key, dsse::PROOF_ROOT_TYPE, b"{}".to_vec());
    ImageScored { root, public_key: key.public().to_pem(), ..scores::image_scored(1) }
}

/// The leaf that Rekor v2 makes of a submission.
fn leaf_of(submission: &SubmissionRequested) -> Vec<u8> {
    let verifier = json!({"publicKey": {"rawBytes": submission.public_key}, "keyDetails": "PKIX_ECDSA_P256_SHA_256"});
    let spec = json!({
        "data": {"algorithm": "SHA2_256", "digest": Payload::from(submission.digest.0.to_vec())},
        "signature": {"content": submission.signature, "verifier": verifier},
    });
    canonical::to_vec(&json!({"apiVersion": "0.0.2", "kind": "hashedrekord", "spec": {"hashedRekordV002": spec}}))
}

impl Sample {
    fn new() -> Self {
        let scored = signed_score(Algorithm::EcdsaP256);
        let submission = submission_of_score(scores::TENANT, &scored).unwrap();
        let leaf_hashes = [merkle::record_hash(EARLIER_LEAF), merkle::record_hash(&leaf_of(&submission))];
        let [Hash(left), Hash(right)] = leaf_hashes;
        let Digest(root) = Digest::of(&[&[1], &left[..], &right[..]].concat());
        let log_key = SigningKey::generate(Algorithm::Ed25519).unwrap();
        let checkpoint = Checkpoint { size: 2, root: Hash(root) }.sign(&log_key);
        let inclusion = Inclusion { index: 1, hashes: vec![Hash(left)], checkpoint: checkpoint.clone() };
        let SubmissionRequested { digest, signature, public_key, .. } = submission.clone();
        let record = HashedRekord { digest, signature, public_key };
        let entry = LogEntry::new(&record, inclusion, &[log_key.public()]).unwrap();
        Self { scored, submission, log_key: log_key.public(), leaf_hashes, checkpoint, entry }
    }

    fn created(&self) -> Response {
        Response::new(201, serde_json::to_vec(&self.entry).unwrap())
    }

    fn server(&self, answer: impl Fn(&Sample, &Request) -> Response + Send + 'static) -> Server {
        let sample = self.clone();
        Server::start(move |request| answer(&sample, request))
    }

    /// Runs a processor that trusts this sample's log key, and gives it the score.
    fn submit_to(&self, server: &Server) -> Driver {
        let settings = serde_json::from_value(json!({"url": server.url(), "public_key": "unread.pem"})).unwrap();
        let processor = RekorProcessor::new(settings, vec![self.log_key.clone()]);
        let processors: Processors = [("rekor".to_owned(), Arc::new(processor) as _)].into();
        let mut driver = Driver::new(Topology::standard().with_optional("rekor"), processors);
        driver.send(&scores::request(1), self.scored.clone());
        driver
    }

    fn outcome(&self, driver: &Driver) -> Result<LogEntry, String> {
        match outcome(&*driver.log, &self.submission).unwrap().unwrap() {
            Outcome::Logged(entry) => Ok(*entry),
            Outcome::Deferred(reason) => Err(reason),
        }
    }
}

fn paths(server: &Server) -> Vec<String> {
    server.take_requests().into_iter().map(|request| request.method_and_path).collect()
}

#[test]
fn a_signature_is_submitted_once_even_when_it_is_asked_for_again_in_a_later_hour() {
    let sample = Sample::new();
    let server = sample.server(|sample, _| sample.created());
    let mut driver = sample.submit_to(&server);
    driver.send(&scores::request(2), ImageScored { at: Timestamp(7200), ..sample.scored.clone() });
    assert_eq!(sample.outcome(&driver), Ok(sample.entry.clone()));
    assert_eq!(paths(&server), ["POST /api/v2/log/entries"]);

    let signature = Digest::of(&sample.submission.signature.0).hex();
    let key = format!("submit:acme:sha256:{}:sha256:{}/{signature}", "bb".repeat(32), "01".repeat(32));
    assert_eq!(driver.stored_keys("rekor"), [key], "the stored key is that of earlier releases");
}

#[test]
fn a_submission_is_deferred_for_as_long_as_the_log_is_down() {
    let sample = Sample::new();
    let is_up = Arc::new(AtomicBool::new(false));
    let server = sample.server({
        let is_up = is_up.clone();
        move |sample, _| if is_up.load(Ordering::SeqCst) { sample.created() } else { Response::new(503, "busy") }
    });
    let mut driver = sample.submit_to(&server);
    for _ in 0..10 {
        driver.advance(120_000);
    }
    assert_eq!(sample.outcome(&driver), Err("it answered 503 Service Unavailable busy".into()));
    assert_eq!(driver.events::<DeadLetter>(), []);

    is_up.store(true, Ordering::SeqCst);
    // The client repeats its last failure for a moment of real time.
    for _ in 0..600 {
        if sample.outcome(&driver).is_ok() {
            break;
        }
        std::thread::sleep(Duration::from_millis(50));
        driver.advance(120_000);
    }
    assert_eq!(sample.outcome(&driver), Ok(sample.entry.clone()));
}

#[test]
fn an_entry_whose_answer_was_lost_gets_its_proof_from_the_tiles() {
    let sample = Sample::new();
    let server = sample.server(|sample, request| match request.method_and_path.as_str() {
        "POST /api/v2/log/entries" => Response::new(409, "").with_header("x-log-index", "1"),
        "GET /api/v2/checkpoint" => Response::new(200, sample.checkpoint.clone()),
        "GET /api/v2/tile/0/000.p/2" => Response::new(200, sample.leaf_hashes.map(|Hash(bytes)| bytes).concat()),
        _ => Response::new(404, ""),
    });
    let driver = sample.submit_to(&server);
    assert_eq!(sample.outcome(&driver), Ok(sample.entry.clone()));
}

#[test]
fn an_entry_under_another_logs_key_is_not_believed() {
    let sample = Sample { log_key: SigningKey::generate(Algorithm::Ed25519).unwrap().public(), ..Sample::new() };
    let driver = sample.submit_to(&sample.server(|sample, _| sample.created()));
    assert_eq!(
        sample.outcome(&driver),
        Err("the log's key did not sign its checkpoint; check rekor.public_key".into())
    );
}

#[test]
fn a_score_that_rekor_would_refuse_is_not_sent() {
    for scored in [signed_score(Algorithm::Ed25519), scores::image_scored(1)] {
        let sample = Sample { scored, ..Sample::new() };
        let server = sample.server(|sample, _| sample.created());
        let driver = sample.submit_to(&server);
        assert_eq!(paths(&server), [""; 0]);
        assert_eq!(driver.stored_keys("rekor"), [""; 0]);
    }
}
