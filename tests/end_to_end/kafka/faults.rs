//! A seeded run in which workers and the broker fail, beside one in which nothing does.

use super::{Deployment, Worker};
use crate::harness::servers::dev_kafka;
use crate::harness::*;
use proofline_core::testing::contract::all_events;
use proofline_schemas::events::{CheckpointSigned, DeadLetter, ImageScored, RequestFailed, ScoreConfirmed};
use std::time::Duration;

/// A broker of this test's own, since it is restarted.
struct Broker {
    directory: tempfile::TempDir,
}

impl Drop for Broker {
    fn drop(&mut self) {
        dev_kafka("stop", Some(self.directory.path()));
    }
}

const ANALYSIS: &[&str] = &["resolve", "extract", "entropy"];
const MATCHING: &[&str] = &["graph", "feeds", "uncertainty"];
const SCORING: &[&str] = &["score", "ledger", "catalog"];

/// Each group of processors runs in two copies.
const ROLES: [&[&str]; 3] = [ANALYSIS, MATCHING, SCORING];

fn start(deployment: &Deployment, slot: usize) -> Worker {
    deployment.worker(&format!("slot-{slot}"), ROLES[slot % ROLES.len()], &format!("slot-{slot}"))
}

/// A worker that started while the broker was down has given up, and its supervisor starts it again.
fn supervise(deployment: &Deployment, workers: &mut [Worker]) {
    for (slot, worker) in workers.iter_mut().enumerate() {
        if worker.process.child.try_wait().unwrap().is_some() {
            *worker = start(deployment, slot);
        }
    }
}

/// Says where the pipeline stood if the test fails, since a rare fault may not come again.
struct Postmortem<'a> {
    deployment: &'a Deployment,
}

impl Drop for Postmortem<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for command in [["topology", "status"], ["dead-letters", "list"]] {
            let CommandOutput { stdout, stderr, .. } = self.deployment.sandbox.run(&command);
            eprintln!("{stdout}{stderr}");
        }
        for slot in 0..2 * ROLES.len() {
            let log = self.deployment.worker_log(&format!("slot-{slot}"));
            let notable: Vec<_> = log.lines().filter(|line| !line.contains("\"processed\"")).collect();
            eprintln!("slot-{slot}:\n{}", notable[notable.len().saturating_sub(25)..].join("\n"));
        }
    }
}

fn fault_run(images: usize, kills: usize, seed: u64) {
    let broker = Broker { directory: tempfile::tempdir().unwrap() };
    let address = dev_kafka("start", Some(broker.directory.path()));
    let mut deployment = Deployment::on(Sandbox::new(), &address, "", 2);
    let images: Vec<_> = (0..images).map(|number| deployment.sandbox.numbered_image(number)).collect();
    let sandbox = &deployment.sandbox;
    let mut rng = Rng::new(seed);
    // Workers share the blobs and nothing else.
    std::fs::create_dir_all(sandbox.path("data/blobs")).unwrap();
    for directory in (0..=2 * ROLES.len()).map(|slot| sandbox.path(&format!("slot-{slot}"))) {
        std::fs::create_dir(&directory).unwrap();
        std::os::unix::fs::symlink(sandbox.path("data/blobs"), directory.join("blobs")).unwrap();
    }
    let mut workers: Vec<_> = (0..2 * ROLES.len()).map(|slot| start(&deployment, slot)).collect();
    let _postmortem = Postmortem { deployment: &deployment };
    sandbox.import_samples();

    let mut requests = Vec::new();
    let submit =
        |image: &String| sandbox.run(&["scan", image, "--deterministic", "--no-wait"]).ok().stdout.trim().to_owned();
    let batch_size = images.len().div_ceil(kills);
    for (round, batch) in images.chunks(batch_size).enumerate() {
        requests.extend(batch.iter().map(submit));
        std::thread::sleep(Duration::from_millis(rng.below(600)));
        let victim = rng.below(2 * ROLES.len() as u64) as usize;
        workers[victim].process.child.kill().unwrap();
        workers[victim].process.child.wait().unwrap();
        if round % 4 == 1 {
            let _ = std::fs::remove_dir_all(sandbox.path(&format!("slot-{victim}/state")));
        }
        workers[victim] = start(&deployment, victim);
        if round == kills / 4 {
            workers.push(start(&deployment, workers.len()));
        } else if round == kills / 2 {
            dev_kafka("restart", Some(broker.directory.path()));
        } else if round == kills * 3 / 4 {
            let mut extra = workers.pop().unwrap();
            extra.process.signal("TERM");
            extra.process.child.wait().unwrap();
        }
        supervise(&deployment, &mut workers);
        std::thread::sleep(Duration::from_millis(1000 + rng.below(2000)));
    }
    assert_eq!(requests.len(), images.len());
    assert_eq!(images.len().div_ceil(batch_size), kills);

    let log = deployment.log();
    let undisturbed = Sandbox::with_samples();
    let answered = || {
        let scored = all_events::<ImageScored>(&log).into_iter().map(|event| event.header.context);
        let all = scored.chain(all_events::<ScoreConfirmed>(&log).into_iter().map(|event| event.header.context));
        all.filter_map(|context| Some(context.request_id?.to_string())).collect::<Vec<_>>()
    };
    eventually("every request to be answered, and every worker to be ready", 300, || {
        supervise(&deployment, &mut workers);
        assert_eq!(all_events::<RequestFailed>(&log), []);
        (answered().len() >= requests.len() && workers.iter().all(Worker::is_ready)).then_some(())
    });

    // With one copy of the scoring stages left, it owns all their tasks. It is frozen until a new copy has fenced it.
    drop(workers.remove(5));
    let frozen = &workers[2];
    requests.push(submit(&images[0]));
    eventually("the one scorer", 180, || (answered().len() >= requests.len()).then_some(()));
    frozen.process.signal("STOP");
    requests.extend(images[..4].iter().map(submit));
    let mut successor = start(&deployment, 5);
    eventually("the successor", 180, || (answered().len() >= requests.len()).then_some(()));
    let restarts = || {
        deployment
            .worker_log("slot-2")
            .lines()
            .filter(|line| line.contains("starts over") || line.contains("the task is running"))
            .count()
    };
    let before = restarts();
    frozen.process.signal("CONT");
    successor.process.child.kill().unwrap();
    requests.extend(images[..4].iter().map(submit));
    eventually("the resumed worker", 180, || (answered().len() >= requests.len() && restarts() > before).then_some(()));

    for image in &images {
        undisturbed.scan(image);
    }
    eventually("the catalog and the ledger", 120, || {
        (Deployment::roots(sandbox).len() == images.len() && all_events::<CheckpointSigned>(&log).len() >= images.len())
            .then_some(())
    });
    assert_eq!(Deployment::roots(sandbox), Deployment::roots(&undisturbed));
    let mut answered = answered();
    answered.sort();
    requests.sort();
    assert_eq!(answered, requests, "each request has exactly one committed score");
    assert_eq!(all_events::<ImageScored>(&log).len(), images.len());
    assert_eq!(all_events::<CheckpointSigned>(&log).len(), images.len());
    assert_eq!(all_events::<DeadLetter>(&log), []);
    eprintln!("{} requests for {} images, through {kills} kills", requests.len(), images.len());
}

#[test]
fn a_short_fault_run_ends_with_one_score_for_each_request() {
    fault_run(24, 8, 1);
}

#[test]
#[ignore = "takes about five minutes"]
fn a_long_fault_run_ends_with_one_score_for_each_request() {
    fault_run(200, 50, 2);
}
