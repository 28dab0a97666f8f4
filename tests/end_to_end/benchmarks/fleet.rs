//! Benchmarks of a whole registry, each against a cold scan of nginx.

use super::{Cost, measure, median};
use crate::harness::servers::{Process, free_address};
use crate::harness::*;
use crate::real_images::{import_real_feeds, layout, real_image, shared};
use proofline_image::testing::{Layer, Layout};
use proofline_schemas::Digest;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::Read;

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

struct RefreshCost {
    seconds_per_image: f64,
    peak_mib: f64,
}

/// Imports a new EPSS day.
fn refresh(sandbox: &Sandbox, images: usize, cold: f64) -> RefreshCost {
    let before = stored_bytes(sandbox);
    let Cost { seconds, peak_mib, .. } =
        measure(sandbox, &["feeds", "import", &shared("feeds/epss/epss_scores-2025-04-22.csv.gz")]);
    let scans = sandbox.json(&["score", "list"]);
    assert_eq!(items(&scans).len(), images);
    assert!(items(&scans).iter().all(|scan| scan["revision"] == 2));
    let findings: i64 = items(&scans)
        .iter()
        .flat_map(|scan| ["open", "suppressed"].map(|kind| scan["findings"][kind].as_i64().unwrap()))
        .sum();
    let each = seconds / images as f64;
    let count = images as f64;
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
    RefreshCost { seconds_per_image: each, peak_mib }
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
        let api = format!("http://{host}/v2/team/{base}");
        let manifest_type = "application/vnd.oci.image.manifest.v1+json";
        let get = |path: String| -> Value {
            let response = client.get(format!("{api}/{path}")).header("accept", manifest_type).send().unwrap();
            serde_json::from_slice(&response.bytes().unwrap()).unwrap()
        };
        let push = |kind: &str, content: Vec<u8>| {
            let digest = Digest::of(&content);
            let size = content.len();
            let opened = client.post(format!("{api}/blobs/uploads/")).send().unwrap();
            let place = opened.headers()["location"].to_str().unwrap().to_owned();
            client.put(format!("{place}&digest={digest}")).body(content).send().unwrap().error_for_status().unwrap();
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest, "size": size})
        };
        let manifest = get("manifests/base".into());
        let config = get(format!("blobs/{}", string(&manifest["config"]["digest"])));
        for number in 0..count / BASES.len() {
            let mut manifest = manifest.clone();
            let mut config = config.clone();
            let tar = Layer::default().file("srv/app/settings.txt", format!("{base} {number}\n").repeat(500)).tar();
            config["rootfs"]["diff_ids"].as_array_mut().unwrap().push(json!(Digest::of(&tar)));
            let layer = push("layer.v1.tar+gzip", proofline_image::testing::gzip(&tar));
            manifest["layers"].as_array_mut().unwrap().push(layer);
            manifest["config"] = push("config.v1+json", config.to_string().into());
            let put = client.put(format!("{api}/manifests/v{number}")).header("content-type", manifest_type);
            put.body(manifest.to_string()).send().unwrap().error_for_status().unwrap();
        }
    }
}

/// `PROOFLINE_BENCH_SCALE=0.1` gives a quick look.
fn scaled(count: usize) -> usize {
    let scale: f64 = match std::env::var("PROOFLINE_BENCH_SCALE") {
        Ok(scale) => scale.parse().unwrap(),
        Err(_) => 1.0,
    };
    (count as f64 * scale) as usize
}

#[test]
#[ignore = "a benchmark"]
fn a_sweep_of_a_thousand_images_fetches_each_layer_once() {
    let sandbox = Sandbox::new();
    let host = free_address();
    let images = scaled(1000);
    let config = json!({"version": "0.1", "log": {"level": "error"}, "http": {"addr": host}, "storage": {"filesystem": {"rootdirectory": sandbox.path("storage")}}});
    let mut command = std::process::Command::new("docker-registry");
    command.args(["serve", &sandbox.write("registry.yml", config.to_string())]);
    let _registry = Process::start(&mut command, &sandbox.path("registry.log"));
    eventually("the registry", 60, || std::net::TcpStream::connect(&host).ok());
    fill_registry(&host, images);
    import_real_feeds(&sandbox);
    let cold = cold_nginx();
    let filled = std::fs::read_to_string(sandbox.path("registry.log")).unwrap().len();

    // The time covers the bases too.
    let Cost { seconds, peak_mib, stdout } = measure(&sandbox, &["sweep", &host, "--tag", "v*", "--format", "json"]);
    assert_eq!(serde_json::from_str::<Value>(&stdout).unwrap(), json!({"scanned": images, "skipped": 0, "failed": []}));
    let log = std::fs::read_to_string(sandbox.path("registry.log")).unwrap();
    let mut fetches = BTreeMap::<_, usize>::new();
    for line in log[filled..].lines().filter(|line| line.contains("\"GET /v2/") && line.contains("/blobs/")) {
        let (_, rest) = line.split_once("/blobs/sha256:").unwrap();
        let hex = &rest[..64];
        let stored = sandbox.path(&format!("storage/docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
        let mut first_byte = [0_u8; 1];
        std::fs::File::open(stored).unwrap().read_exact(&mut first_byte).unwrap();
        let is_layer = first_byte[0] != b'{';
        if is_layer {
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
    assert!(fetches.len() > images);
    assert!(fetches.values().all(|&count| count == 1));
    assert!(each <= cold / 20.0);
}

/// Each image is the package database of a real one, and a file of its own. `PROOFLINE_BENCH_KEEP` names where to leave the data.
#[test]
#[ignore = "a benchmark"]
fn a_new_epss_day_is_applied_to_ten_thousand_images() {
    let sandbox = Sandbox::new();
    let images = scaled(10_000);
    let bases = ["curl", "redis"].map(|name| {
        let bundle = text(sandbox.path(name));
        tool("umoci", &["unpack", "--rootless", "--image", &format!("{}:{name}", layout()), &bundle]);
        let mut layer = Layer::default();
        for path in ["usr/lib/os-release", "var/lib/dpkg/status"] {
            layer = layer.file(path, std::fs::read(format!("{bundle}/rootfs/{path}")).unwrap());
        }
        layer.gzip()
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
            let image = layout.image(&format!("app-{number}"), &[&bases[number % 2], &own.gzip()], json!({}));
            references.push_str(&image);
            references.push('\n');
        }
    }
    import_real_feeds(&sandbox);
    eprintln!("scanned in {} s", measure(&sandbox, &["sweep", "--from", &sandbox.write("images", references)]).seconds);
    let cold = cold_nginx();
    let RefreshCost { seconds_per_image, peak_mib } = refresh(&sandbox, images, cold);

    let mut record = advisory("CVE-2099-0001", "rare");
    record["modified"] = json!("2099-01-01T00:00:00Z");
    let zip = sandbox.write("all.zip", std::fs::read(shared("feeds/osv/Debian/all.zip")).unwrap());
    let record = sandbox.write("new.json", record.to_string());
    let append = "import sys, zipfile; zipfile.ZipFile(sys.argv[1], 'a').write(sys.argv[2], 'CVE-2099-0001.json')";
    tool("python3", &["-c", append, &zip, &record]);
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
    assert_eq!(touched, images / 50);
    assert_eq!(revised, images / 50);
    assert!(seconds_per_image <= cold / 200.0);
    assert!(peak_mib < 1024.0);
}
