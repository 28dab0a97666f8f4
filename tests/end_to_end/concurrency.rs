//! The embedded log with several commands at once, and with commands that are killed.

use crate::harness::*;
use serde_json::json;
use std::time::Instant;

#[test]
fn commands_on_one_data_directory_all_finish() {
    let mut sandbox = Sandbox::with_samples();
    let images: Vec<_> = (0..6).map(|number| sandbox.numbered_image(number)).collect();
    let mut children = Vec::new();
    // The first two images are scanned twice.
    for image in images.iter().chain(&images[..2]) {
        children.push(sandbox.command(&["scan", image]).spawn().unwrap());
    }
    children.push(sandbox.command(&["score", "list"]).spawn().unwrap());
    for child in children {
        CommandOutput::from(child.wait_with_output().unwrap()).ok();
    }
    assert_eq!(items(&sandbox.json(&["score", "list"])).len(), 6);
}

#[test]
fn a_worker_finishes_what_was_queued_after_the_image_is_gone_and_stops_on_sigterm() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    sandbox.run(&["scan", &image, "--no-wait"]).ok();
    std::fs::remove_dir_all(sandbox.path("layout")).unwrap();
    let mut worker =
        servers::Process::start(&mut sandbox.command(&["run", "all", "--listen", "127.0.0.1:0"]), &sandbox.path("log"));
    eventually("the queued scan", 60, || items(&sandbox.json(&["score", "list"])).first().cloned());
    worker.signal("TERM");
    assert_eq!(worker.child.wait().unwrap().code(), Some(0));
}

/// Kills up to three scans in a row, at seeded moments within the time that an undisturbed one takes.
pub fn survives_kills(image: &str, prepare: impl Fn() -> Sandbox, rounds: u64) {
    let sandbox = prepare();
    let mut killed: u64 = 0;
    let started = Instant::now();
    let root = sandbox.scan(image)["proofRoot"].clone();
    let micros = started.elapsed().as_micros() as u64;
    for round in 0..rounds {
        let sandbox = prepare();
        let mut rng = Rng::new(round);
        for _ in 0..=rng.below(3) {
            let mut scan = sandbox.command(&["scan", image, "--deterministic"]).spawn().unwrap();
            std::thread::sleep(std::time::Duration::from_micros(rng.below(micros)));
            scan.kill().unwrap();
            let status = scan.wait().unwrap();
            if status.code().is_none() {
                killed += 1;
            }
        }
        let report = sandbox.scan(image);
        assert_eq!(report["proofRoot"], root, "round {round}");
        assert_eq!(report["revision"], json!(1), "round {round}");
        sandbox.run(&["score", "replay", image]).ok();
    }
    assert!(killed >= rounds / 4, "only {killed} scans were still running when killed");
    eprintln!("{killed} scans killed in {rounds} rounds");
}

#[test]
fn a_scan_that_is_killed_and_run_again_gives_the_undisturbed_root() {
    let sandbox = Sandbox::new();
    survives_kills(&sandbox.sample_image(), Sandbox::with_samples, 12);
}
