//! `gc` and `backup`.

use super::{configure, image, import_day, let_a_second_pass, with_advisories};
use crate::harness::servers::{self, Process};
use crate::harness::*;
use serde_json::json;

const AT_ONCE: &str = "[retention]\nshort = ['*:pr-*']\ncompliance = ['*:release']\nshort_days = 0\ndefault_days = 0\nlayer_days = 0\ngrace_hours = 0";

fn retires_what_is_idle_and_keeps_every_retained_proof(sandbox: &mut Sandbox) {
    let pull = image(sandbox, "pr-1", &["alpha"]);
    let release = image(sandbox, "release", &["alpha"]);
    import_day(sandbox, 1, "0.1");
    let before = sandbox.scan(&pull);
    sandbox.scan(&release);
    // Asking for a release under a short name does not shorten its class.
    let manifest =
        sandbox.layout.manifest("amd64", &[&debian(&[("alpha", "1")]).file("tag", "release").gzip()], json!({}));
    let renamed = sandbox.layout.tag("pr-2", manifest);
    assert_eq!(sandbox.scan(&renamed)["revision"], 1);
    import_day(sandbox, 2, "0.2");
    let_a_second_pass();

    sandbox.run(&["ledger", "snapshot", "before-gc"]).ok();
    let planned = sandbox.json(&["gc", "--dry-run"]);
    assert_eq!(items(&sandbox.json(&["score", "list"])).len(), 2);
    let done = sandbox.json(&["gc"]);
    assert_eq!(done["retiredScans"], json!(1));
    assert_eq!(done["freedBlobBytes"], planned["freedBlobBytes"]);
    assert!(done["freedBlobs"].as_i64() >= Some(3), "{done}");
    assert_eq!(sandbox.json(&["gc"])["freedBlobs"], json!(0));
    assert_eq!(column(&sandbox.json(&["score", "list"]), "image"), [&*renamed]);

    import_day(sandbox, 3, "0.1");
    for revision in ["1", "2", "3"] {
        sandbox.run(&["score", "replay", &release, "--revision", revision]).ok();
    }
    // A retired scan is not rescored, and comes back whole when it is asked for.
    let after = sandbox.scan(&pull);
    assert_eq!(after["scanId"], before["scanId"]);
    assert_eq!(after["revision"], json!(3));
    assert_eq!(after["findings"], before["findings"]);
    import_day(sandbox, 4, "0.4");
    assert_eq!(sandbox.json(&["score", "replay", &pull])["revision"], 4);
    assert_eq!(sandbox.json(&["dead-letters", "list"]), json!([]));
    assert_eq!(items(&sandbox.json(&["score", "replay", "--from", "before-gc"])["revisions"]).len(), 4);
}

#[test]
fn gc_retires_what_is_idle_and_keeps_every_retained_proof() {
    let mut sandbox = with_advisories(Sandbox::new());
    configure(&mut sandbox, AT_ONCE);
    retires_what_is_idle_and_keeps_every_retained_proof(&mut sandbox);

    // With a scan retired and its graph freed, the state still follows from the log.
    let_a_second_pass();
    assert_eq!(sandbox.json(&["gc"])["retiredScans"], 1);
    let scans = sandbox.json(&["score", "list"]);
    sandbox.run(&["topology", "rebuild"]).ok();
    assert_eq!(sandbox.json(&["score", "list"]), scans);
    import_day(&sandbox, 5, "0.5");
    let pull = image(&mut sandbox, "pr-1", &["alpha"]);
    sandbox.scan(&pull);
    let rescored = sandbox.json(&["score", "list"]);
    let revisions: Vec<_> = items(&rescored).iter().map(|scan| &scan["revision"]).collect();
    assert_eq!(revisions, [5, 5]);
    sandbox.run(&["score", "replay", &pull]).ok();
}

#[test]
fn gc_does_the_same_on_kafka_and_s3() {
    let mut deployment = crate::kafka::Deployment::new();
    let (_s3, section) = servers::s3(&deployment.sandbox);
    configure(&mut deployment.sandbox, &format!("{section}\n{AT_ONCE}"));
    let _worker = deployment.worker("all", &["all"], "data");
    let mut sandbox = with_advisories(deployment.sandbox);
    retires_what_is_idle_and_keeps_every_retained_proof(&mut sandbox);
    // Without the brokers, the embedded log knows of no blob at all.
    sandbox.run(&["gc", "--brokers", ""]).refuses("another log has used this data directory");
    sandbox.run(&["gc", "--brokers", "", "--data", "elsewhere"]).refuses("this log has no scans and no feeds");
}

#[test]
fn gc_frees_layers_and_caches_but_nothing_that_evidence_or_a_later_scan_needs() {
    let mut sandbox = Sandbox::with_samples();
    configure(&mut sandbox, "[retention]\nlayer_days = 0\ngrace_hours = 0");
    let sample = sandbox.sample_image();
    let queued = sandbox.numbered_image(1);
    sandbox.run(&["scan", &sample, "--deterministic", "--no-wait"]).ok();
    let report = sandbox.scan(&sample);
    let program = sandbox.write("program", std::fs::read("/bin/true").unwrap());
    let submitted = sandbox.json(&["binary", "submit", &program]);
    // A request that waits keeps its uploaded image.
    sandbox.run(&["scan", &queued, "--no-wait"]).ok();
    let_a_second_pass();
    let done = sandbox.json(&["gc"]);
    assert!(done["freedBlobs"].as_i64() >= Some(2), "{done}");
    assert!(done["freedCacheBytes"].as_i64() > Some(0), "{done}");

    assert_eq!(sandbox.scan(&sample), report);
    sandbox.run(&["score", "replay", &sample]).ok();
    sandbox.run(&["reach", &sample, "--functions", "--deterministic"]).ok();
    sandbox.run(&["binary", "verify", "--hash", string(&submitted["graphHash"])]).ok();
    let explained = sandbox.json(&["score", "explain", &sample]);
    let reference = string(&find(&explained["nodes"], "id", "in:graph")["evidenceRefs"][0]);
    let graph: serde_json::Value = serde_json::from_slice(&std::fs::read(sandbox.blob(reference)).unwrap()).unwrap();
    let kept = graph["keptFiles"].as_object().unwrap();
    assert!(!kept.is_empty());
    assert!(kept.values().all(|blob| sandbox.blob(string(blob)).exists()));
    let sibling = sandbox.numbered_image(2);
    sandbox.scan(&sibling);
    assert_eq!(items(&sandbox.json(&["score", "list"])).len(), 3);
    assert_eq!(sandbox.json(&["dead-letters", "list"]), json!([]));
}

#[test]
fn a_backup_of_a_directory_in_use_restores_every_score_and_goes_on_working() {
    let mut sandbox = with_advisories(Sandbox::new());
    let holder =
        Process::start(&mut sandbox.command(&["run", "all", "--listen", "127.0.0.1:0"]), &sandbox.path("run.log"));
    let first = image(&mut sandbox, "first", &["alpha"]);
    let second = image(&mut sandbox, "second", &["alpha"]);
    sandbox.scan(&first);
    let whole = sandbox.json(&["backup", "monday"]);
    import_day(&sandbox, 1, "0.5");
    let scans = sandbox.json(&["score", "list"]);
    let key = sandbox.run(&["keys", "public"]).ok().stdout;
    assert!(sandbox.json(&["backup", "tuesday", "--link", "monday"])["bytes"].as_i64() < whole["bytes"].as_i64());
    sandbox.run(&["backup", "tuesday"]).refuses("exists already");
    sandbox.run(&["backup", "data/inside"]).refuses("is inside the data directory");
    drop(holder);

    std::fs::remove_dir_all(sandbox.path("data")).unwrap();
    std::fs::remove_dir_all(sandbox.path("monday")).unwrap();
    std::fs::rename(sandbox.path("tuesday"), sandbox.path("data")).unwrap();
    assert_eq!(sandbox.json(&["score", "list"]), scans);
    assert_eq!(sandbox.run(&["keys", "public"]).ok().stdout, key);
    for revision in ["1", "2"] {
        sandbox.run(&["score", "replay", &first, "--revision", revision]).ok();
    }
    import_day(&sandbox, 2, "0.6");
    assert_eq!(sandbox.json(&["score", "show", &first])["findings"], sandbox.scan(&second)["findings"]);
}
