//! Single stages: the time of each, the call graph, the entropy kernel, and an event on Kafka.

use super::{copy_of, median};
use crate::harness::servers::Process;
use crate::harness::*;
use crate::kafka::{Deployment, Worker};
use crate::real_images::{import_real_feeds, real_image};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// The milliseconds that each processor spent on its events, from a worker's log.
fn millis_by_stage(log: &str) -> BTreeMap<String, Vec<f64>> {
    let mut stages = BTreeMap::<_, Vec<_>>::new();
    for line in log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        if let Some((stage, millis)) = line["span"]["processor"].as_str().zip(line["millis"].as_f64()) {
            stages.entry(stage.to_owned()).or_default().push(millis);
        }
    }
    stages
}

struct ColdScan {
    report: Value,
    /// The time of each stage. Layers overlap, so the times add up to more than the scan's.
    millis: BTreeMap<String, f64>,
}

fn cold_scan(prepared: &Sandbox, name: &str) -> ColdScan {
    let sandbox = copy_of(prepared);
    tool("sync", &[]);
    let _holder =
        Process::start(&mut sandbox.command(&["run", "all", "--listen", "127.0.0.1:0"]), &sandbox.path("log"));
    eventually("the holder", 60, || sandbox.path("data/log/holder.sock").exists().then_some(()));
    let report = sandbox.scan(&real_image(name));
    let stages = millis_by_stage(&std::fs::read_to_string(sandbox.path("log")).unwrap());
    let millis = stages.into_iter().map(|(stage, times)| (stage, times.iter().sum())).collect();
    ColdScan { report, millis }
}

/// The stage also builds the tree and the inventory, and stores the closure's files.
#[test]
#[ignore = "a benchmark"]
fn the_graph_of_nginx_takes_a_second_and_is_always_the_same() {
    let prepared = Sandbox::new();
    import_real_feeds(&prepared);
    for name in ["base", "curl", "redis", "apps"] {
        eprintln!("{name}, ms: {:?}", cold_scan(&prepared, name).millis);
    }
    let scans: Vec<_> = (0..5).map(|_| cold_scan(&prepared, "nginx")).collect();
    let mut stages = BTreeMap::new();
    for stage in scans[0].millis.keys() {
        stages.insert(stage.as_str(), median(scans.iter().map(|scan| scan.millis[stage])));
    }
    eprintln!("nginx, {} files, median ms: {stages:?}", items(&scans[0].report["closure"]["files"]).len());
    let graphs: BTreeSet<_> = scans.iter().map(|scan| string(&scan.report["closure"]["graph"])).collect();
    assert_eq!(graphs.len(), 1);
    assert!(stages["graph"] <= 1000.0);
}

#[test]
#[ignore = "a benchmark"]
fn the_entropy_kernel_does_two_gigabytes_a_second() {
    // With its header gone, the C library is measured and nothing in it is decoded.
    let library = std::fs::read(tool("gcc", &["-print-file-name=libc.so.6"]).trim()).unwrap()[64..].repeat(32);
    let rate = median((0..9).map(|_| {
        let started = Instant::now();
        proofline_entropy::measure(&&library[..], Default::default(), proofline_entropy::Detail::Opaque).unwrap();
        library.len() as f64 / 1e9 / started.elapsed().as_secs_f64()
    }));
    eprintln!("entropy: {rate:.2} GB/s on one core");
    assert!(rate >= 2.0);
}

#[test]
#[ignore = "a benchmark"]
fn small_images_on_kafka_with_one_worker_and_with_two() {
    const IMAGES: usize = 200;
    for count in [1, 2] {
        let mut deployment = Deployment::new();
        let workers: Vec<_> =
            (0..count).map(|number| deployment.worker(&format!("w{number}"), &["all"], "data")).collect();
        let workers: Vec<_> = workers.into_iter().map(Worker::ready).collect();
        let images: Vec<_> = (0..IMAGES).map(|number| deployment.sandbox.numbered_image(number)).collect();
        let sandbox = &deployment.sandbox;
        sandbox.import_samples();
        let started = Instant::now();
        assert_eq!(sandbox.json(&["sweep", "--from", &sandbox.write("images", images.join("\n"))])["scanned"], IMAGES);
        let seconds = started.elapsed().as_secs_f64();
        let total = |metric: &str| workers.iter().map(|worker| worker.total(metric)).sum::<f64>();
        let events = total("proofline_event_seconds_count");
        let working = total("proofline_event_seconds_sum");
        let commits = total("proofline_commit_seconds_count");
        let committing = total("proofline_commit_seconds_sum");
        eprintln!(
            "{count} workers: {:.1} images and {:.0} events a second; {:.1} ms of work for an event, {:.1} ms for a commit",
            IMAGES as f64 / seconds,
            events / seconds,
            1e3 * working / events,
            1e3 * committing / commits
        );
    }
}
