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
        for (key, json) in log.state(&name, "").unwrap() {
            if ["@", "file/", "signed/"].iter().any(|prefix| key.starts_with(prefix)) {
                continue;
            }
            state.entry(format!("{name} {key}")).or_default().push(serde_json::from_slice(&json).unwrap());
        }
    }
    state
}

#[track_caller]
fn assert_same(rebuilt: &BTreeMap<String, Vec<Value>>, live: &BTreeMap<String, Vec<Value>>) {
    for key in rebuilt.keys().chain(live.keys()) {
        assert_eq!(rebuilt.get(key), live.get(key), "{key}");
    }
}

fn run_until_idle(sandbox: &Sandbox) {
    let _worker =
        Process::start(&mut sandbox.command(&["run", "all", "--listen", &free_address()]), &sandbox.path("worker.log"));
    sandbox.wait_until_idle();
}

#[test]
fn the_events_alone_give_every_stage_its_state_with_no_image_and_no_key() {
    let mut sandbox = Sandbox::new();
    make_history(&mut sandbox);
    let (registry, pulled) = registry_with_sample(&sandbox);
    sandbox.scan(&pulled);
    sandbox.scan(&pulled);
    let broken = sandbox.layout.image("broken", &[b"no tar"], json!({}));
    sandbox.run(&["scan", &broken]).exits(2);
    sandbox.run(&["ledger", "verify"]).ok();
    run_until_idle(&sandbox);
    drop(registry);
    let live = state(&open_log(&sandbox, "data"));
    let revisions = recorded(&sandbox);
    for kind in
        ["resolve seen/", "extract download/", "entropy layer/", "graph scan/", "score answered/", "ledger key/"]
    {
        assert!(live.keys().any(|key| key.starts_with(kind)), "{kind}");
    }

    let events_only = edited_copy(&sandbox, "events-only", "", |_| {});
    let known = sandbox.numbered_image(0);
    std::fs::rename(sandbox.path("layout"), sandbox.path("away")).unwrap();
    sandbox.environment.push(("PROOFLINE_DATA", events_only));
    let stages = sandbox.json(&["topology", "rebuild"]);
    assert_eq!(items(&stages).len(), 9, "{stages}");
    assert!(items(&stages).iter().all(|stage| stage["changed"].as_u64() > Some(0)), "{stages}");
    assert!(!sandbox.path("events-only/keys").exists());

    // What was left waiting changes nothing, and so nothing is scored or signed twice.
    std::os::unix::fs::symlink(sandbox.path("data/keys"), sandbox.path("events-only/keys")).unwrap();
    run_until_idle(&sandbox);
    assert_same(&state(&open_log(&sandbox, "events-only")), &live);
    assert_eq!(recorded(&sandbox), revisions);

    std::fs::rename(sandbox.path("away"), sandbox.path("layout")).unwrap();
    let revision = sandbox.json(&["score", "show", &known])["revision"].as_i64().unwrap();
    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "verdict: {block: 0.95}")]).ok();
    assert_eq!(sandbox.scan(&known)["revision"], revision + 1);
    sandbox.run(&["score", "replay", "--from", "0"]).ok();
}

#[test]
fn work_that_was_under_way_is_finished_after_a_rebuild() {
    let mut sandbox = Sandbox::new();
    make_history(&mut sandbox);
    let expected = sandbox.json(&["score", "list"]);
    // Each copy ends where a stage had not yet emitted anything, so all that follows it is missing too.
    let flow = ["layers-extracted", "entropy-computed", "graph-built", "uncertainty-assessed", "score-", "checkpoints"];
    for cut in [0, 2, 4, 5] {
        let name = format!("cut-{cut}");
        let is_lost = |topic: &str| flow[cut..].iter().any(|lost| topic.starts_with(lost));
        let copy = filtered_copy(&sandbox, &name, |topic, records| {
            if is_lost(topic) {
                records.clear();
            }
        });
        std::os::unix::fs::symlink(sandbox.path("data/keys"), sandbox.path(&name).join("keys")).unwrap();
        sandbox.environment.push(("PROOFLINE_DATA", copy));
        let stages = sandbox.json(&["topology", "rebuild"]);
        assert!(items(&stages).iter().any(|stage| stage["waiting"].as_u64() > Some(0)), "{stages}");
        run_until_idle(&sandbox);
        let scans = sandbox.json(&["score", "list"]);
        assert_eq!(column(&scans, "proofRoot"), column(&expected, "proofRoot"), "{}", flow[cut]);
        sandbox.run(&["ledger", "verify"]).ok();
    }
}

#[test]
fn replay_names_damaged_state_of_an_analysis_stage_and_a_rebuild_mends_it() {
    let mut sandbox = Sandbox::with_samples();
    scan_numbered(&mut sandbox, 0..2);
    for (stage, prefix) in [("resolve", "seen/"), ("extract", "layer/"), ("entropy", "layer/"), ("graph", "scan/")] {
        let log = open_log(&sandbox, "data");
        let spec = log.topology().processor(stage).unwrap();
        let partitions = (0..log.topology().partitions).map(|partition| log.take_over(spec, partition).unwrap());
        let mut holder = partitions.into_iter().find(|partition| !partition.scan(prefix).unwrap().is_empty()).unwrap();
        let (key, _) = holder.scan(prefix).unwrap().remove(0);
        let state = [(key.clone(), Some("\"wrong\"".into()))].into();
        holder.commit(proofline_core::Commit { state, ..Default::default() }).unwrap();
        sandbox.run(&["topology", "rebuild"]).refuses("another command is using");
        drop(holder);
        drop(log);

        assert_eq!(mismatches(&sandbox, &["score", "replay", "--from", "0"])[0]["field"], key);
        assert_eq!(
            sandbox.json(&["topology", "rebuild", stage]),
            json!([{"processor": stage, "changed": 1, "waiting": 0}])
        );
    }
    sandbox.run(&["score", "replay", "--from", "0"]).ok();
    sandbox.run(&["topology", "rebuild", "rekor"]).refuses("cannot be rebuilt; these can: resolve, extract");
}

#[test]
fn on_kafka_it_makes_good_the_loss_of_every_changelog_and_every_disk() {
    let mut deployment = Deployment::new();
    let mut worker = deployment.worker("first", &["all"], "data").ready();
    make_history(&mut deployment.sandbox);
    deployment.sandbox.wait_until_idle();
    deployment.sandbox.run(&["topology", "rebuild"]).refuses("resolve has a worker; stop it first");
    worker.process.stop();
    let sandbox = &deployment.sandbox;
    let live = state(&deployment.log());
    let revisions = recorded(sandbox);

    let names = Topology::standard().processor_names().into_iter();
    let changelogs: Vec<_> = names.map(|name| format!("{}{name}-changelog", deployment.prefix)).collect();
    let mut arguments: Vec<&str> = vec![brokers()];
    arguments.extend(changelogs.iter().map(String::as_str));
    oracle("delete_topics.py", &arguments);
    for gone in ["layout", "data/cache", "data/state", "observer"] {
        std::fs::remove_dir_all(sandbox.path(gone)).unwrap();
    }
    assert_eq!(items(&sandbox.json(&["topology", "apply"])["created"]).len(), changelogs.len());
    assert_eq!(sandbox.json(&["score", "list"]), json!([]));
    sandbox.run(&["topology", "rebuild", "--signing-key", "absent.pem"]).ok();
    assert_eq!(recorded(sandbox), revisions);

    let _worker = deployment.worker("second", &["all"], "data").ready();
    sandbox.wait_until_idle();
    assert_same(&state(&deployment.log()), &live);
    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "verdict: {block: 0.95}")]).ok();
    assert_eq!(recorded(sandbox).len(), revisions.len() + 4);
    sandbox.run(&["ledger", "verify"]).ok();
}
