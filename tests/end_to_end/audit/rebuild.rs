//! `topology rebuild`.

use super::log_replay::{make_history, recorded};
use super::*;
use crate::harness::servers::brokers;
use crate::kafka::Deployment;
use serde_json::json;
use std::collections::BTreeMap;

/// By processor and key, less the runtime's entries and what only saves work.
fn state(log: &dyn Log) -> BTreeMap<String, Vec<Value>> {
    let mut state = BTreeMap::<_, Vec<_>>::new();
    for name in log.topology().processor_names() {
        let entries = log.state(&name, "").unwrap().into_iter();
        for (key, json) in entries.filter(|(key, _)| ["@", "file/", "signed/"].iter().all(|it| !key.starts_with(it))) {
            state.entry(format!("{name} {key}")).or_default().push(serde_json::from_slice(&json).unwrap());
        }
    }
    state
}

#[track_caller]
fn assert_same(rebuilt: &BTreeMap<String, Vec<Value>>, live: &BTreeMap<String, Vec<Value>>) {
    rebuilt.keys().chain(live.keys()).for_each(|key| assert_eq!(rebuilt.get(key), live.get(key), "{key}"));
}

fn run_until_at_rest(desk: &Desk) {
    let _worker =
        Process::start(&mut desk.command(&["run", "all", "--listen", &free_address()]), &desk.path("worker.log"));
    desk.await_rest();
}

#[test]
fn the_events_alone_give_every_stage_its_state_with_no_image_and_no_key() {
    let mut desk = Desk::new();
    make_history(&mut desk);
    let (registry, pulled) = registry_with_sample(&desk);
    desk.scan(&pulled);
    desk.scan(&pulled);
    let broken = desk.layout.image("broken", &[b"no tar"], json!({}));
    desk.run(&["scan", &broken]).exits(2);
    desk.run(&["ledger", "verify"]).ok();
    run_until_at_rest(&desk);
    drop(registry);
    let (live, revisions) = (state(&open_log(&desk, "data")), recorded(&desk));
    for kind in
        ["resolve seen/", "extract download/", "entropy layer/", "graph scan/", "score answered/", "ledger key/"]
    {
        assert!(live.keys().any(|key| key.starts_with(kind)), "{kind}");
    }

    let events_only = edited_copy(&desk, "events-only", "", |_| {});
    let known = desk.numbered_image(0);
    std::fs::rename(desk.path("layout"), desk.path("away")).unwrap();
    desk.environment.push(("PROOFLINE_DATA", events_only));
    let stages = desk.json(&["topology", "rebuild"]);
    assert!(items(&stages).len() == 9 && items(&stages).iter().all(|it| it["changed"].as_u64() > Some(0)), "{stages}");
    assert!(!desk.path("events-only/keys").exists());

    // What was left waiting changes nothing, and so nothing is scored or signed twice.
    std::os::unix::fs::symlink(desk.path("data/keys"), desk.path("events-only/keys")).unwrap();
    run_until_at_rest(&desk);
    assert_same(&state(&open_log(&desk, "events-only")), &live);
    assert_eq!(recorded(&desk), revisions);

    std::fs::rename(desk.path("away"), desk.path("layout")).unwrap();
    let revision = desk.json(&["score", "show", &known])["revision"].as_i64().unwrap();
    desk.run(&["policy", "set", &desk.write("policy.yaml", "verdict: {block: 0.95}")]).ok();
    assert_eq!(desk.scan(&known)["revision"], revision + 1);
    desk.run(&["score", "replay", "--from", "0"]).ok();
}

#[test]
fn work_that_was_under_way_is_finished_after_a_rebuild() {
    let mut desk = Desk::new();
    make_history(&mut desk);
    let expected = desk.json(&["score", "list"]);
    // Each copy ends where a stage had not yet emitted anything, so all that follows it is missing too.
    let flow = ["layers-extracted", "entropy-computed", "graph-built", "uncertainty-assessed", "score-", "checkpoints"];
    for cut in [0, 2, 4, 5] {
        let name = format!("cut-{cut}");
        let is_lost = |topic: &str| flow[cut..].iter().any(|lost| topic.starts_with(lost));
        let copy = filtered_copy(&desk, &name, |topic, records| records.retain(|_| !is_lost(topic)));
        std::os::unix::fs::symlink(desk.path("data/keys"), desk.path(&name).join("keys")).unwrap();
        desk.environment.push(("PROOFLINE_DATA", copy));
        let stages = desk.json(&["topology", "rebuild"]);
        assert!(items(&stages).iter().any(|stage| stage["waiting"].as_u64() > Some(0)), "{stages}");
        run_until_at_rest(&desk);
        assert_eq!(
            column(&desk.json(&["score", "list"]), "proofRoot"),
            column(&expected, "proofRoot"),
            "{}",
            flow[cut]
        );
        desk.run(&["ledger", "verify"]).ok();
    }
}

#[test]
fn replay_names_damaged_state_of_an_analysis_stage_and_a_rebuild_mends_it() {
    let mut desk = Desk::with_samples();
    scan_numbered(&mut desk, 0..2);
    for (stage, prefix) in [("resolve", "seen/"), ("extract", "layer/"), ("entropy", "layer/"), ("graph", "scan/")] {
        let log = open_log(&desk, "data");
        let spec = log.topology().processor(stage).unwrap();
        let partitions = (0..log.topology().partitions).map(|partition| log.seize(spec, partition).unwrap());
        let mut holder = partitions.into_iter().find(|partition| !partition.scan(prefix).unwrap().is_empty()).unwrap();
        let key = holder.scan(prefix).unwrap().remove(0).0;
        let state = [(key.clone(), Some("\"wrong\"".into()))].into();
        holder.commit(proofline_core::Commit { state, ..Default::default() }).unwrap();
        desk.run(&["topology", "rebuild"]).refuses("another command is using");
        drop((holder, log));

        assert_eq!(mismatches(&desk, &["score", "replay", "--from", "0"])[0]["field"], key);
        assert_eq!(
            desk.json(&["topology", "rebuild", stage]),
            json!([{"processor": stage, "changed": 1, "waiting": 0}])
        );
    }
    desk.run(&["score", "replay", "--from", "0"]).ok();
    desk.run(&["topology", "rebuild", "rekor"]).refuses("cannot be rebuilt; these can: resolve, extract");
}

#[test]
fn on_kafka_it_makes_good_the_loss_of_every_changelog_and_every_disk() {
    let mut deployment = Deployment::new();
    let mut worker = deployment.worker("first", &["all"], "data").ready();
    make_history(&mut deployment.desk);
    deployment.desk.await_rest();
    deployment.desk.run(&["topology", "rebuild"]).refuses("resolve has a worker; stop it first");
    worker.process.stop();
    let (desk, live) = (&deployment.desk, state(&deployment.log()));
    let revisions = recorded(desk);

    let names = Topology::standard().processor_names().into_iter();
    let changelogs: Vec<_> = names.map(|name| format!("{}{name}-changelog", deployment.prefix)).collect();
    oracle(
        "delete_topics.py",
        &[brokers()].into_iter().chain(changelogs.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
    for gone in ["layout", "data/cache", "data/state", "observer"] {
        std::fs::remove_dir_all(desk.path(gone)).unwrap();
    }
    assert_eq!(items(&desk.json(&["topology", "apply"])["created"]).len(), changelogs.len());
    assert_eq!(desk.json(&["score", "list"]), json!([]));
    desk.run(&["topology", "rebuild", "--signing-key", "absent.pem"]).ok();
    assert_eq!(recorded(desk), revisions);

    let _worker = deployment.worker("second", &["all"], "data").ready();
    desk.await_rest();
    assert_same(&state(&deployment.log()), &live);
    desk.run(&["policy", "set", &desk.write("policy.yaml", "verdict: {block: 0.95}")]).ok();
    assert_eq!(recorded(desk).len(), revisions.len() + 4);
    desk.run(&["ledger", "verify"]).ok();
}
