//! `gc` and `backup`.

use super::{advised, configure, image, import_day, let_a_second_pass};
use crate::harness::servers::{self, Process};
use crate::harness::*;
use serde_json::json;

const AT_ONCE: &str = "[retention]\nshort = ['*:pr-*']\ncompliance = ['*:release']\nshort_days = 0\ndefault_days = 0\nlayer_days = 0\ngrace_hours = 0";

fn retires_what_is_idle_and_keeps_every_retained_proof(desk: &mut Desk) {
    let [pull, release] = ["pr-1", "release"].map(|tag| image(desk, tag, &["alpha"]));
    import_day(desk, 1, "0.1");
    let (before, _) = (desk.scan(&pull), desk.scan(&release));
    // Asking for a release under a short name does not shorten its class.
    let manifest =
        desk.layout.manifest("amd64", &[&debian(&[("alpha", "1")]).file("tag", "release").gzip()], json!({}));
    let renamed = desk.layout.tag("pr-2", manifest);
    assert_eq!(desk.scan(&renamed)["revision"], 1);
    import_day(desk, 2, "0.2");
    let_a_second_pass();

    desk.run(&["ledger", "snapshot", "before-gc"]).ok();
    let planned = desk.json(&["gc", "--dry-run"]);
    assert_eq!(items(&desk.json(&["score", "list"])).len(), 2);
    let done = desk.json(&["gc"]);
    assert_eq!((&done["retiredScans"], &done["freedBlobBytes"]), (&json!(1), &planned["freedBlobBytes"]));
    assert!(done["freedBlobs"].as_i64() >= Some(3), "{done}");
    assert_eq!(
        (&desk.json(&["gc"])["freedBlobs"], column(&desk.json(&["score", "list"]), "image")),
        (&json!(0), vec![&*renamed])
    );

    import_day(desk, 3, "0.1");
    for revision in ["1", "2", "3"] {
        desk.run(&["score", "replay", &release, "--revision", revision]).ok();
    }
    // A retired scan is not rescored, and comes back whole when it is asked for.
    let after = desk.scan(&pull);
    assert_eq!(
        (&after["scanId"], &after["revision"], &after["findings"]),
        (&before["scanId"], &json!(3), &before["findings"])
    );
    import_day(desk, 4, "0.4");
    assert_eq!(desk.json(&["score", "replay", &pull])["revision"], 4);
    assert_eq!(desk.json(&["dead-letters", "list"]), json!([]));
    assert_eq!(items(&desk.json(&["score", "replay", "--from", "before-gc"])["revisions"]).len(), 4);
}

#[test]
fn gc_retires_what_is_idle_and_keeps_every_retained_proof() {
    let mut desk = advised(Desk::new());
    configure(&mut desk, AT_ONCE);
    retires_what_is_idle_and_keeps_every_retained_proof(&mut desk);

    // With a scan retired and its graph freed, the state still follows from the log.
    let_a_second_pass();
    assert_eq!(desk.json(&["gc"])["retiredScans"], 1);
    let scans = desk.json(&["score", "list"]);
    desk.run(&["topology", "rebuild"]).ok();
    assert_eq!(desk.json(&["score", "list"]), scans);
    import_day(&desk, 5, "0.5");
    let pull = image(&mut desk, "pr-1", &["alpha"]);
    desk.scan(&pull);
    assert_eq!(items(&desk.json(&["score", "list"])).iter().map(|scan| &scan["revision"]).collect::<Vec<_>>(), [5, 5]);
    desk.run(&["score", "replay", &pull]).ok();
}

#[test]
fn gc_does_the_same_on_kafka_and_s3() {
    let mut deployment = crate::kafka::Deployment::new();
    let (_s3, section) = servers::s3(&deployment.desk);
    configure(&mut deployment.desk, &format!("{section}\n{AT_ONCE}"));
    let _worker = deployment.worker("all", &["all"], "data");
    let mut desk = advised(deployment.desk);
    retires_what_is_idle_and_keeps_every_retained_proof(&mut desk);
    // Without the brokers, the embedded log knows of no blob at all.
    desk.run(&["gc", "--brokers", ""]).refuses("another log has used this data directory");
    desk.run(&["gc", "--brokers", "", "--data", "elsewhere"]).refuses("this log has no scans and no feeds");
}

#[test]
fn gc_frees_layers_and_caches_but_nothing_that_evidence_or_a_later_scan_needs() {
    let mut desk = Desk::with_samples();
    configure(&mut desk, "[retention]\nlayer_days = 0\ngrace_hours = 0");
    let (sample, queued) = (desk.sample_image(), desk.numbered_image(1));
    desk.run(&["scan", &sample, "--deterministic", "--no-wait"]).ok();
    let report = desk.scan(&sample);
    let program = desk.write("program", std::fs::read("/bin/true").unwrap());
    let submitted = desk.json(&["binary", "submit", &program]);
    // A request that waits keeps its uploaded image.
    desk.run(&["scan", &queued, "--no-wait"]).ok();
    let_a_second_pass();
    let done = desk.json(&["gc"]);
    assert!(done["freedBlobs"].as_i64() >= Some(2) && done["freedCacheBytes"].as_i64() > Some(0), "{done}");

    assert_eq!(desk.scan(&sample), report);
    desk.run(&["score", "replay", &sample]).ok();
    desk.run(&["reach", &sample, "--functions", "--deterministic"]).ok();
    desk.run(&["binary", "verify", "--hash", string(&submitted["graphHash"])]).ok();
    let graph =
        column(&desk.json(&["score", "explain", &sample])["nodes"], "id").iter().position(|id| *id == "in:graph");
    let graph = desk.json(&["score", "explain", &sample])["nodes"][graph.unwrap()]["evidenceRefs"][0].clone();
    let graph: serde_json::Value = serde_json::from_slice(&std::fs::read(desk.blob(string(&graph))).unwrap()).unwrap();
    let kept = graph["keptFiles"].as_object().unwrap();
    assert!(!kept.is_empty() && kept.values().all(|blob| desk.blob(string(blob)).exists()));
    let sibling = desk.numbered_image(2);
    desk.scan(&sibling);
    assert_eq!((items(&desk.json(&["score", "list"])).len(), desk.json(&["dead-letters", "list"])), (3, json!([])));
}

#[test]
fn a_backup_of_a_directory_in_use_restores_every_score_and_goes_on_working() {
    let mut desk = advised(Desk::new());
    let holder = Process::start(&mut desk.command(&["run", "all", "--listen", "127.0.0.1:0"]), &desk.path("run.log"));
    let [first, second] = ["first", "second"].map(|tag| image(&mut desk, tag, &["alpha"]));
    desk.scan(&first);
    let whole = desk.json(&["backup", "monday"]);
    import_day(&desk, 1, "0.5");
    let (scans, key) = (desk.json(&["score", "list"]), desk.run(&["keys", "public"]).ok().stdout);
    assert!(desk.json(&["backup", "tuesday", "--link", "monday"])["bytes"].as_i64() < whole["bytes"].as_i64());
    desk.run(&["backup", "tuesday"]).refuses("exists already");
    desk.run(&["backup", "data/inside"]).refuses("is inside the data directory");
    drop(holder);

    ["data", "monday"].iter().for_each(|name| std::fs::remove_dir_all(desk.path(name)).unwrap());
    std::fs::rename(desk.path("tuesday"), desk.path("data")).unwrap();
    assert_eq!((desk.json(&["score", "list"]), desk.run(&["keys", "public"]).ok().stdout), (scans, key));
    ["1", "2"].iter().for_each(|revision| drop(desk.run(&["score", "replay", &first, "--revision", revision]).ok()));
    import_day(&desk, 2, "0.6");
    assert_eq!(desk.json(&["score", "show", &first])["findings"], desk.scan(&second)["findings"]);
}
