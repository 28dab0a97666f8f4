//! Benchmarks of a whole registry, each against a cold scan of nginx.

use super::{Cost, measure, median};
use crate::harness::servers::{Process, free_address};
use crate::harness::*;
use crate::real_images::{import_real_feeds, layout, real_image, shared};
use proofline_image::testing::{Layer, Layout};
use proofline_schemas::Digest;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const BASES: [&str; 4] = ["base", "curl", "nginx", "redis"];

fn cold_nginx() -> f64 {
    let seconds = median((0..3).map(|_| {
        let sandbox = Sandbox::new();
        import_real_feeds(&sandbox);
        measure(&sandbox, &["scan", &real_image("nginx")]).seconds
    }));
    eprintln!("cold nginx: {seconds} s");
    seconds
}

fn stored_bytes(sandbox: &Sandbox) -> f64 {
    let sizes =
        tool("du", &["-sbc", "--exclude=memo", &text(sandbox.path("data/log")), &text(sandbox.path("data/blobs"))]);
    sizes.lines().last().unwrap().split('\t').next().unwrap().parse().unwrap()
}

/// Imports a new EPSS day, and returns the time for each image and the peak memory.
fn refresh(sandbox: &Sandbox, images: usize, cold: f64) -> (f64, f64) {
    let before = stored_bytes(sandbox);
    let Cost { seconds, peak_mib, .. } =
        measure(sandbox, &["feeds", "import", &shared("feeds/epss/epss_scores-2025-04-22.csv.gz")]);
    let scans = sandbox.json(&["score", "list"]);
    assert!(items(&scans).len() == images && items(&scans).iter().all(|scan| scan["revision"] == 2));
    let findings: i64 = items(&scans)
        .iter()
        .flat_map(|scan| ["open", "suppressed"].map(|kind| scan["findings"][kind].as_i64().unwrap()))
        .sum();
    let (each, count) = (seconds / images as f64, images as f64);
    eprintln!(
        "EPSS day, {images} images of {:.0} findings: {seconds} s, {:.1} ms each = 1/{:.0} of cold nginx, {peak_mib:.0} MiB",
        findings as f64 / count,
        1e3 * each,
        cold / each
    );
    eprintln!(
        "stored: {:.0} kB for each image, {:.0} kB for each refresh of one",
        before / count / 1e3,
        (stored_bytes(sandbox) - before) / count / 1e3
    );
    (each, peak_mib)
}

/// Copies the real images to a registry, and adds `count` that are each one of them with a small layer on top.
fn fill_registry(host: &str, count: usize) {
    proofline_tls::install_provider();
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    for base in BASES {
        let target = format!("docker://{host}/team/{base}:base");
        tool(
            "skopeo",
            &[
                "--insecure-policy",
                "copy",
                "-q",
                "--preserve-digests",
                "--dest-tls-verify=false",
                &real_image(base),
                &target,
            ],
        );
        let (api, manifest_type) =
            (format!("http://{host}/v2/team/{base}"), "application/vnd.oci.image.manifest.v1+json");
        let get = |path: String| -> Value {
            serde_json::from_slice(
                &client.get(format!("{api}/{path}")).header("accept", manifest_type).send().unwrap().bytes().unwrap(),
            )
            .unwrap()
        };
        let push = |kind: &str, content: Vec<u8>| {
            let (digest, size) = (Digest::of(&content), content.len());
            let place = client.post(format!("{api}/blobs/uploads/")).send().unwrap().headers()["location"]
                .to_str()
                .unwrap()
                .to_owned();
            client.put(format!("{place}&digest={digest}")).body(content).send().unwrap().error_for_status().unwrap();
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest, "size": size})
        };
        let manifest = get("manifests/base".into());
        let config = get(format!("blobs/{}", string(&manifest["config"]["digest"])));
        for number in 0..count / BASES.len() {
            let (mut manifest, mut config) = (manifest.clone(), config.clone());
            let tar = Layer::default().file("srv/app/settings.txt", format!("{base} {number}\n").repeat(500)).tar();
            config["rootfs"]["diff_ids"].as_array_mut().unwrap().push(json!(Digest::of(&tar)));
            manifest["layers"]
                .as_array_mut()
                .unwrap()
                .push(push("layer.v1.tar+gzip", proofline_image::testing::gzip(&tar)));
            manifest["config"] = push("config.v1+json", config.to_string().into());
            let put = client.put(format!("{api}/manifests/v{number}")).header("content-type", manifest_type);
            put.body(manifest.to_string()).send().unwrap().error_for_status().unwrap();
        }
    }
}

/// `PROOFLINE_BENCH_SCALE=0.1` gives a quick look.
fn scaled(count: usize) -> usize {
    (count as f64 * std::env::var("PROOFLINE_BENCH_SCALE").map_or(1.0, |scale| scale.parse().unwrap())) as usize
}

#[test]
#[ignore = "a benchmark"]
fn a_sweep_of_a_thousand_images_fetches_each_layer_once() {
    let (sandbox, host, images) = (Sandbox::new(), free_address(), scaled(1000));
    let config = json!({"version": "0.1", "log": {"level": "error"}, "http": {"addr": host}, "storage": {"filesystem": {"rootdirectory": sandbox.path("storage")}}});
    let mut command = std::process::Command::new("docker-registry");
    let _registry = Process::start(
        command.args(["serve", &sandbox.write("registry.yml", config.to_string())]),
        &sandbox.path("registry.log"),
    );
    eventually("the registry", 60, || std::net::TcpStream::connect(&host).ok());
    fill_registry(&host, images);
    import_real_feeds(&sandbox);
    let (cold, filled) = (cold_nginx(), std::fs::read_to_string(sandbox.path("registry.log")).unwrap().len());

    // The time covers the bases too.
    let Cost { seconds, peak_mib, stdout } = measure(&sandbox, &["sweep", &host, "--tag", "v*", "--format", "json"]);
    assert_eq!(serde_json::from_str::<Value>(&stdout).unwrap(), json!({"scanned": images, "skipped": 0, "failed": []}));
    let (log, mut fetches) =
        (std::fs::read_to_string(sandbox.path("registry.log")).unwrap(), BTreeMap::<_, usize>::new());
    for line in log[filled..].lines().filter(|line| line.contains("\"GET /v2/") && line.contains("/blobs/")) {
        let hex = &line.split_once("/blobs/sha256:").unwrap().1[..64];
        let stored = sandbox.path(&format!("storage/docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
        if std::io::Read::bytes(std::io::BufReader::new(std::fs::File::open(stored).unwrap())).next().unwrap().unwrap()
            != b'{'
        {
            *fetches.entry(hex).or_default() += 1;
        }
    }
    let each = seconds / images as f64;
    eprintln!(
        "sweep of {images} images: {seconds} s, {:.0} ms each = 1/{:.0} of cold nginx, {peak_mib:.0} MiB; {} layers in {} fetches",
        1e3 * each,
        cold / each,
        fetches.len(),
        fetches.values().sum::<usize>()
    );
    refresh(&sandbox, images, cold);
    assert!(fetches.len() > images && fetches.values().all(|&count| count == 1));
    assert!(each <= cold / 20.0);
}

/// Each image is the package database of a real one, and a file of its own. `PROOFLINE_BENCH_KEEP` names where to leave the data.
#[test]
#[ignore = "a benchmark"]
fn a_new_epss_day_is_applied_to_ten_thousand_images() {
    let (sandbox, images) = (Sandbox::new(), scaled(10_000));
    let bases = ["curl", "redis"].map(|name| {
        let bundle = text(sandbox.path(name));
        tool("umoci", &["unpack", "--rootless", "--image", &format!("{}:{name}", layout()), &bundle]);
        let copy =
            |layer: Layer, path: &str| layer.file(path, std::fs::read(format!("{bundle}/rootfs/{path}")).unwrap());
        ["usr/lib/os-release", "var/lib/dpkg/status"].into_iter().fold(Layer::default(), copy).gzip()
    });
    let mut references = String::new();
    for group in 0..images / 50 {
        let mut layout = Layout::create(&sandbox.path(&format!("team-{group}")));
        for number in 0..50 {
            let mut own = Layer::default().file("number", format!("{group} {number}"));
            if number == 0 {
                let record = "Package: rare\nStatus: install ok installed\nVersion: 1\n";
                own = own.file("var/lib/dpkg/status.d/rare", record);
            }
            references +=
                &(layout.image(&format!("app-{number}"), &[&bases[number % 2], &own.gzip()], json!({})) + "\n");
        }
    }
    import_real_feeds(&sandbox);
    eprintln!("scanned in {} s", measure(&sandbox, &["sweep", "--from", &sandbox.write("images", references)]).seconds);
    let cold = cold_nginx();
    let (each, peak_mib) = refresh(&sandbox, images, cold);

    let mut record = advisory("CVE-2099-0001", "rare");
    record["modified"] = json!("2099-01-01T00:00:00Z");
    let (zip, record) = (
        sandbox.write("all.zip", std::fs::read(shared("feeds/osv/Debian/all.zip")).unwrap()),
        sandbox.write("new.json", record.to_string()),
    );
    tool(
        "python3",
        &[
            "-c",
            "import sys, zipfile; zipfile.ZipFile(sys.argv[1], 'a').write(sys.argv[2], 'CVE-2099-0001.json')",
            &zip,
            &record,
        ],
    );
    let rescores = || {
        let log = proofline_embedded::EmbeddedLog::new(
            &sandbox.path("data/log"),
            proofline_core::Topology::standard(),
            std::sync::Arc::new(|| Ok(Default::default())),
            Default::default(),
        );
        proofline_core::testing::contract::all_events::<proofline_schemas::events::RescoreRequested>(&log).len()
    };
    let before = rescores();
    let seconds = measure(&sandbox, &["feeds", "import", &zip]).seconds;
    let touched = rescores() - before;
    let revised = items(&sandbox.json(&["score", "list"])).iter().filter(|scan| scan["revision"] == 3).count();
    eprintln!("one new advisory: {touched} scans touched and {revised} revised in {seconds} s, the import included");
    if let Ok(keep) = std::env::var("PROOFLINE_BENCH_KEEP") {
        tool("mv", &[&text(sandbox.path("data")), &keep]);
    }
    assert_eq!((touched, revised), (images / 50, images / 50));
    assert!(each <= cold / 200.0 && peak_mib < 1024.0);
}
