//! The embedded log with several commands at once, and with commands that are killed.

use crate::harness::*;
use serde_json::json;
use std::time::Instant;

#[test]
fn commands_on_one_data_directory_all_finish() {
    let mut desk = Desk::with_samples();
    let images: Vec<_> = (0..6).map(|number| desk.numbered_image(number)).collect();
    let scans = images.iter().chain(&images[..2]).map(|image| vec!["scan", image]);
    let children: Vec<_> =
        scans.chain([vec!["score", "list"]]).map(|arguments| desk.command(&arguments).spawn().unwrap()).collect();
    children.into_iter().for_each(|child| drop(Ran::from(child.wait_with_output().unwrap()).ok()));
    assert_eq!(items(&desk.json(&["score", "list"])).len(), 6);
}

#[test]
fn a_worker_finishes_what_was_queued_after_the_image_is_gone_and_stops_on_sigterm() {
    let mut desk = Desk::with_samples();
    let image = desk.numbered_image(1);
    desk.run(&["scan", &image, "--no-wait"]).ok();
    std::fs::remove_dir_all(desk.path("layout")).unwrap();
    let mut worker =
        servers::Process::start(&mut desk.command(&["run", "all", "--listen", "127.0.0.1:0"]), &desk.path("log"));
    eventually("the queued scan", 60, || items(&desk.json(&["score", "list"])).first().cloned());
    worker.signal("TERM");
    assert_eq!(worker.0.wait().unwrap().code(), Some(0));
}

/// Kills up to three scans in a row, at seeded moments within the time that an undisturbed one takes.
pub fn survives_kills(image: &str, prepare: impl Fn() -> Desk, rounds: u64) {
    let (desk, mut killed) = (prepare(), 0);
    let started = Instant::now();
    let (root, micros) = (desk.scan(image)["proofRoot"].clone(), started.elapsed().as_micros() as u64);
    for round in 0..rounds {
        let (desk, mut dice) = (prepare(), Dice(round));
        for _ in 0..=dice.below(3) {
            let mut scan = desk.command(&["scan", image, "--deterministic"]).spawn().unwrap();
            std::thread::sleep(std::time::Duration::from_micros(dice.below(micros)));
            scan.kill().unwrap();
            killed += u64::from(scan.wait().unwrap().code().is_none());
        }
        let report = desk.scan(image);
        assert_eq!((&report["proofRoot"], &report["revision"]), (&root, &json!(1)), "round {round}");
        desk.run(&["score", "replay", image]).ok();
    }
    assert!(killed >= rounds / 4, "only {killed} scans were still running when killed");
    eprintln!("{killed} scans killed in {rounds} rounds");
}

#[test]
fn a_scan_that_is_killed_and_run_again_gives_the_undisturbed_root() {
    let desk = Desk::new();
    survives_kills(&desk.sample_image(), Desk::with_samples, 12);
}
