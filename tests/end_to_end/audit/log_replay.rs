//! `ledger snapshot` and `score replay --from`.

use super::*;
use crate::harness::servers::brokers;
use crate::kafka::Deployment;
use proofline_schemas::Score;
use proofline_schemas::events::{FindingsScored, ImageScored};
use std::collections::BTreeSet;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RevisionRoot {
    scan_id: String,
    revision: String,
    proof_root: String,
}

pub type Roots = BTreeSet<RevisionRoot>;

fn root(scan: &Value, revision: &Value) -> RevisionRoot {
    RevisionRoot {
        scan_id: scan["scanId"].to_string(),
        revision: revision["revision"].to_string(),
        proof_root: revision["proofRoot"].to_string(),
    }
}

/// Every revision, as the catalog lists it.
pub fn recorded(sandbox: &Sandbox) -> Roots {
    let mut roots = Roots::new();
    let scans = sandbox.json(&["score", "list", "--all"]);
    for scan in items(&scans) {
        let revisions = sandbox.json(&["score", "history", string(&scan["scanId"])]);
        for revision in items(&revisions) {
            roots.insert(root(scan, revision));
        }
    }
    roots
}

fn replayed(summary: &Value) -> Roots {
    assert_eq!(summary["rematched"], items(&summary["revisions"]).len());
    items(&summary["revisions"]).iter().map(|revision| root(revision, revision)).collect()
}

/// Scans, feed refreshes, a policy and a waiver, with a snapshot among them. Returns the revisions before and after it.
pub fn make_history(sandbox: &mut Sandbox) -> (Roots, Roots) {
    let flaw = sandbox.write("flaw.json", advisory("CVE-2001-0001", "libattic").to_string());
    sandbox.run(&["feeds", "import", &flaw]).ok();
    scan_numbered(sandbox, 0..3);
    sandbox.run(&["feeds", "import", &sandbox.write("day1", epss(1, &[("CVE-2001-0001", "0.41")]))]).ok();
    assert_eq!(sandbox.run(&["ledger", "snapshot", "before-policy"]).ok().stdout, "before-policy\n");
    let before = recorded(sandbox);

    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "verdict: {block: 0.9}")]).ok();
    scan_numbered(sandbox, 3..4);
    sandbox.run(&["feeds", "import", &sandbox.write("day2", epss(2, &[("CVE-2001-0001", "0.58")]))]).ok();
    sandbox.run(&["evidence", "add", "waivers", &sandbox.write("waivers", "CVE-2001-0001")]).ok();
    let after = &recorded(sandbox) - &before;
    assert_eq!(before.len(), 6);
    assert_eq!(after.len(), 12);
    (before, after)
}

#[test]
fn on_kafka_with_all_state_deleted_replay_from_zero_and_from_a_snapshot_gives_every_root() {
    let mut deployment = Deployment::new();
    let worker = deployment.worker("all", &["all"], "data").ready();
    let (before, after) = make_history(&mut deployment.sandbox);
    let sandbox = &deployment.sandbox;

    // A machine with no private key has the ledger sign for it, and gets the same bytes.
    let scan = sandbox.json(&["score", "list"])[0]["scanId"].clone();
    sandbox.run(&["export", string(&scan), "--output", "keyless.zip", "--signing-key", "absent.pem"]).ok();
    assert!(export(sandbox, string(&scan), "bundle.zip") == std::fs::read(sandbox.path("keyless.zip")).unwrap());
    let keyless = sandbox.run(&["keys", "public", "--signing-key", "absent.pem"]).ok().stdout;
    assert_eq!(keyless, std::fs::read_to_string(sandbox.path("key.pem")).unwrap());
    sandbox.run(&["binary", "submit", "/bin/true", "--signing-key", "absent.pem"]).ok();
    // With Rekor set up, and no worker for it, a submission waits on its topic.
    let rekor = format!("[rekor]\nurl = 'http://{}'\npublic_key = 'key.pem'\nwait_seconds = 0", free_address());
    let config = std::fs::read_to_string(sandbox.path("config.toml")).unwrap();
    let with_rekor =
        ["--config", &sandbox.write("rekor.toml", format!("{config}{rekor}")), "--signing-key", "p256.pem"];
    sandbox.run(&[&["keys", "generate"], &with_rekor[..]].concat()).ok();
    assert_eq!(items(&sandbox.json(&[&["topology", "apply"], &with_rekor[..]].concat())["created"]).len(), 1);
    let attested = sandbox.json(&[&["attest", string(&scan), "--directory", "signed"], &with_rekor[..]].concat());
    assert_eq!(attested[0]["rekor"]["status"], "queued");
    sandbox.wait_until_idle();
    drop(worker);

    let config: toml::Table = toml::from_str(&config).unwrap();
    let prefix = config["kafka"]["prefix"].as_str().unwrap();
    let schemas = text(repository().join("schemas/avro"));
    let events = || serde_json::from_str::<Value>(&oracle("decode_topics.py", &[brokers(), prefix, &schemas])).unwrap();
    let counts = events();
    assert_eq!(counts["SigningRequested"], 3);
    assert_eq!(counts["SubmissionRequested"], 3);
    assert_eq!(counts["LedgerSnapshotTaken"], 1);
    std::fs::remove_file(sandbox.path("signing.pem")).unwrap();
    for gone in ["layout", "data/cache"] {
        std::fs::remove_dir_all(sandbox.path(gone)).unwrap();
    }
    for (from, expected) in [("0", &before | &after), ("before-policy", after)] {
        std::fs::remove_dir_all(sandbox.path("data/state")).unwrap();
        let summary = sandbox.json(&["score", "replay", "--from", from]);
        assert_eq!(replayed(&summary), expected);
        let all = Topology::standard().processor_names();
        let compared: BTreeSet<_> = items(&summary["stateCompared"]).iter().map(string).collect();
        let first_compared: usize = if from == "0" { 0 } else { 4 };
        assert_eq!(compared, all[first_compared..].iter().map(String::as_str).collect());
    }
    assert_eq!(sandbox.json(&["ledger", "verify", "--key", "key.pem"])["size"], 18);
    assert_eq!(events(), counts);
}

#[test]
fn replay_from_the_log_names_a_revision_whose_record_was_edited() {
    let mut sandbox = Sandbox::new();
    let (before, after) = make_history(&mut sandbox);
    assert_eq!(replayed(&sandbox.json(&["score", "replay", "--from", "before-policy"])), after);
    let replay = |name: &str, topic: &str, edit: &dyn Fn(&mut Vec<Incoming>)| {
        let data = edited_copy(&sandbox, name, topic, edit);
        sandbox.run(&["score", "replay", "--from", "0", "--format", "json", "--data", &data])
    };
    assert_eq!(replayed(&replay("same", "", &|_| {}).ok().json()), &before | &after);

    let found =
        |name, topic, edit: &dyn Fn(&mut Vec<Incoming>)| replay(name, topic, edit).exits(1).json()["mismatches"].take();
    let lower = |scored: &mut ImageScored| {
        if scored.revision == 2 {
            scored.score = Score::ZERO;
        }
    };
    let lowered = found("lowered", "score-ledger", &|records| {
        for record in records.iter_mut() {
            rewrite(record, lower);
        }
    });
    assert_eq!(items(&lowered).len(), 4, "{lowered}");
    assert!(column(&lowered, "ledger").iter().all(|name| name.starts_with("revision 2 of scan")), "{lowered}");
    let hide = |part: &mut FindingsScored| part.changed.retain(|scored| scored.finding.id != "CVE-2001-0001");
    let hidden = found("hidden", "score-ledger", &|records| {
        for record in records.iter_mut() {
            rewrite(record, hide);
        }
    });
    assert!(string(&hidden[0]["ledger"]).contains("finding CVE-2001-0001 in libattic"), "{hidden}");
    let without_import = found("no-import", "feed-imports", &|imports| {
        imports.pop();
    });
    assert_eq!(without_import[0]["node"], "in:feeds");
    assert_eq!(found("no-waiver", "evidence", &Vec::clear)[0]["node"], "in:evidence");
}

#[test]
fn a_snapshot_keeps_its_name_and_builds_on_the_one_before() {
    let mut sandbox = Sandbox::with_samples();
    scan_numbered(&mut sandbox, 0..1);
    sandbox.run(&["ledger", "verify"]).ok();
    let first = sandbox.json(&["ledger", "snapshot"]);
    assert_eq!(sandbox.json(&["ledger", "snapshot"]), first);
    scan_numbered(&mut sandbox, 1..2);
    assert_eq!(sandbox.json(&["ledger", "snapshot", "second"])["revisions"], 2);
    sandbox.run(&["ledger", "snapshot", "second"]).refuses("has that name already");
    assert_eq!(column(&sandbox.json(&["ledger", "snapshot", "--list"]), "name"), [string(&first["name"]), "second"]);
    let replayed_from = |snapshot: &str| replayed(&sandbox.json(&["score", "replay", "--from", snapshot]));
    assert_eq!(replayed_from(string(&first["name"])).len(), 1);
    assert_eq!(replayed_from("second").len(), 0);
    sandbox.run(&["score", "replay", "--from", "third"]).refuses("there is no snapshot \"third\"");
}
