//! The embedded log with several commands at once, and with commands that are killed.

use crate::harness::*;
use serde_json::json;
use std::time::Instant;

#[test]
fn commands_on_one_data_directory_all_finish() {
    let mut sandbox = Sandbox::with_samples();
    let images: Vec<_> = (0..6).map(|number| sandbox.numbered_image(number)).collect();
    let scans = images.iter().chain(&images[..2]).map(|image| vec!["scan", image]);
    let children: Vec<_> =
        scans.chain([vec!["score", "list"]]).map(|arguments| sandbox.command(&arguments).spawn().unwrap()).collect();
    children.into_iter().for_each(|child| drop(CommandOutput::from(child.wait_with_output().unwrap()).ok()));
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
    let (sandbox, mut killed) = (prepare(), 0);
    let started = Instant::now();
    let (root, micros) = (sandbox.scan(image)["proofRoot"].clone(), started.elapsed().as_micros() as u64);
    for round in 0..rounds {
        let (sandbox, mut rng) = (prepare(), Rng::new(round));
        for _ in 0..=rng.below(3) {
            let mut scan = sandbox.command(&["scan", image, "--deterministic"]).spawn().unwrap();
            std::thread::sleep(std::time::Duration::from_micros(rng.below(micros)));
            scan.kill().unwrap();
            killed += u64::from(scan.wait().unwrap().code().is_none());
        }
        let report = sandbox.scan(image);
        assert_eq!((&report["proofRoot"], &report["revision"]), (&root, &json!(1)), "round {round}");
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
