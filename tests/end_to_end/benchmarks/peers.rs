//! Whole commands, in turn with the tools that they are measured against.

use super::{Cost, copy_of, cost_of, measure, median};
use crate::harness::*;
use crate::real_images::{import_real_feeds, real_image, shared};
use std::process::Command;
use std::time::Instant;

const RUNS: usize = 5;
/// Trivy lists packages only, and reads no jar without a database that it would download.
const TRIVY: &str = "image -q --format cyclonedx --offline-scan --skip-db-update --skip-java-db-update \
                     --skip-version-check --disable-telemetry --cache-backend memory --skip-files **/*.jar";

/// The time that one core takes to inflate an image's layers and do nothing else.
fn inflating(layout: &str) -> f64 {
    let started = Instant::now();
    for blob in std::fs::read_dir(format!("{layout}/blobs/sha256")).unwrap() {
        let blob = std::io::BufReader::with_capacity(1 << 18, std::fs::File::open(blob.unwrap().path()).unwrap());
        let mut inflated = proofline_image::inflate(blob).unwrap();
        let mut buffer = vec![0; 1 << 18];
        while inflated.read(&mut buffer).unwrap() > 0 {}
    }
    started.elapsed().as_secs_f64()
}

/// One turn of each command on one image.
struct Round {
    cold: Cost,
    repeat: Cost,
    trivy: Cost,
}

#[test]
#[ignore = "a benchmark"]
fn a_complete_scan_ends_before_trivy_has_listed_the_packages() {
    let prepared = Sandbox::new();
    let mut misses = Vec::new();
    let mut used = Vec::new();
    import_real_feeds(&prepared);
    eprintln!(
        "image | cold s | repeat s | Trivy s | Syft s | cold/Trivy | repeat/Trivy | inflating s | MiB | Trivy MiB | Syft MiB"
    );
    for name in ["base", "curl", "nginx", "redis", "apps"] {
        let layout = text(prepared.path(name));
        let home = prepared.path("home");
        tool("skopeo", &["--insecure-policy", "copy", "-q", &real_image(name), &format!("oci:{layout}:latest")]);
        let mut rounds = Vec::new();
        for _ in 0..RUNS {
            let sandbox = copy_of(&prepared);
            let cold = measure(&sandbox, &["scan", &layout]);
            let repeat = measure(&sandbox, &["scan", &layout]);
            // The small files stay to the end: ext4 is slow to make files just after many were deleted.
            std::fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
            used.push(sandbox);
            let trivy =
                cost_of(Command::new("trivy").args(TRIVY.split(' ')).args(["--input", &layout]).env("HOME", &home));
            rounds.push(Round { cold, repeat, trivy });
        }
        let cold = median(rounds.iter().map(|round| round.cold.seconds));
        let repeat = median(rounds.iter().map(|round| round.repeat.seconds));
        let trivy = median(rounds.iter().map(|round| round.trivy.seconds));
        let memory = median(rounds.iter().map(|round| round.cold.peak_mib));
        let trivy_memory = median(rounds.iter().map(|round| round.trivy.peak_mib));
        // Syft is so far behind that one run will do.
        let arguments = ["-q", &format!("oci-dir:{layout}"), "-o", "cyclonedx-json"];
        let syft =
            cost_of(Command::new("syft").args(arguments).env("SYFT_CHECK_FOR_APP_UPDATE", "false").env("HOME", &home));
        eprintln!(
            "{name} | {cold:.2} | {repeat:.2} | {trivy:.2} | {:.1} | {:.2} | {:.2} | {:.2} | {memory:.0} | {trivy_memory:.0} | {:.0}",
            syft.seconds,
            cold / trivy,
            repeat / trivy,
            inflating(&layout),
            syft.peak_mib
        );
        if cold > trivy || repeat > trivy / 10.0 || memory * 1.048576 > 250.0 {
            misses.push(name);
        }
    }
    assert_eq!(misses, [""; 0]);
}

#[test]
#[ignore = "a benchmark"]
fn importing_debian_takes_at_most_three_times_as_long_as_testing_its_zip() {
    let zip = shared("feeds/osv/Debian/all.zip");
    let mut ours = Vec::new();
    let mut unzip = Vec::new();
    for _ in 0..RUNS {
        // It is deleted only after both commands were timed.
        let sandbox = Sandbox::new();
        ours.push(measure(&sandbox, &["feeds", "import", &zip]));
        unzip.push(cost_of(Command::new("unzip").args(["-tq", &zip])));
    }
    let import = median(ours.iter().map(|cost| cost.seconds));
    let test = median(unzip.iter().map(|cost| cost.seconds));
    eprintln!("import {import} s and {:.0} MiB, unzip -t {test} s: {:.2} times", ours[0].peak_mib, import / test);
    assert!(import <= 3.0 * test);
}
