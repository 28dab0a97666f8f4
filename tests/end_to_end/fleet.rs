//! Watching many images: feed downloads from a mirror on loopback, rescoring, and questions about the fleet.

use crate::harness::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct MirrorState {
    files: BTreeMap<String, Vec<u8>>,
    /// Each request's status and path.
    log: Vec<String>,
    /// The next answers go wrong in these ways.
    faults: Vec<Fault>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// The status is 503.
    Busy,
    /// Only half of the body is sent.
    Cut,
}

/// A feed mirror with entity tags, and a sandbox that downloads from it.
struct Mirror {
    state: Arc<Mutex<MirrorState>>,
    sandbox: Sandbox,
}

impl Mirror {
    fn start() -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let base = format!("http://{}", listener.local_addr().unwrap());
        let mut sandbox = Sandbox::new();
        for (name, path) in [("PROOFLINE_OSV_URL", "osv"), ("PROOFLINE_EPSS_URL", "epss"), ("PROOFLINE_KEV_URL", "kev")]
        {
            sandbox.environment.push((name, format!("{base}/{path}")));
        }
        sandbox.offline = false;
        let state = Arc::<Mutex<MirrorState>>::default();
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                answer(stream, &mut shared.lock().unwrap());
            }
        });
        let mirror = Self { state, sandbox };
        mirror.put("/kev", json!({"catalogVersion": "1", "dateReleased": "2025-01-01T00:00:00Z", "count": 1, "vulnerabilities": [{"cveID": "CVE-1999-0001"}]}).to_string());
        mirror.put("/epss", epss(1, &[("CVE-2001-0001", "0.41")]));
        mirror.put_zip(&[
            advisory("CVE-2001-0001", "alpha"),
            advisory("CVE-2001-0002", "beta"),
            advisory("CVE-2001-0003", "gamma"),
            advisory("CVE-2001-0004", "delta"),
        ]);
        mirror
    }

    fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        self.state.lock().unwrap().files.insert(path.into(), content.into());
    }

    fn put_zip(&self, records: &[Value]) {
        let zip = text(self.sandbox.path("all.zip"));
        let mut files = Vec::new();
        for record in records {
            let name = format!("{}.json", string(&record["id"]));
            files.push(self.sandbox.write(&name, record.to_string()));
        }
        let mut arguments = vec!["-m", "zipfile", "-c", zip.as_str()];
        arguments.extend(files.iter().map(String::as_str));
        tool("python3", &arguments);
        self.put("/osv/Debian/all.zip", std::fs::read(zip).unwrap());
    }

    fn requests(&self) -> Vec<String> {
        let mut log = std::mem::take(&mut self.state.lock().unwrap().log);
        log.sort();
        log
    }
}

fn answer(mut stream: std::net::TcpStream, state: &mut MirrorState) {
    let head: Vec<_> =
        BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let path = head[0].split(' ').nth(1).unwrap();
    let fault = state.faults.pop();
    let body = state.files.get(path).cloned();
    let tag =
        body.as_ref().map(|body| format!("\"{}\"", proofline_schemas::Digest::of(body).hex())).unwrap_or_default();
    let (status, body) = match body {
        _ if fault == Some(Fault::Busy) => (503, Vec::new()),
        None => (404, Vec::new()),
        Some(_) if head.iter().any(|line| line.ends_with(&tag)) => (304, Vec::new()),
        Some(body) => (200, body),
    };
    state.log.push(format!("{status} {path}"));
    let _ = write!(
        stream,
        "HTTP/1.1 {status} X\r\nConnection: close\r\nETag: {tag}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let length = if fault == Some(Fault::Cut) { body.len() / 2 } else { body.len() };
    let _ = stream.write_all(&body[..length]);
}

fn image(sandbox: &mut Sandbox, packages: &[&str]) -> String {
    let tag = packages.concat();
    let packages: Vec<_> = packages.iter().map(|&name| (name, "1")).collect();
    sandbox.layout.image(&tag, &[&debian(&packages).gzip()], json!({}))
}

#[test]
fn a_first_scan_downloads_what_it_needs_and_updates_fetch_only_what_changed() {
    let mut mirror = Mirror::start();
    let image = image(&mut mirror.sandbox, &["alpha", "beta", "epsilon"]);
    let sandbox = &mirror.sandbox;
    sandbox.run(&["scan", &image, "--offline", "--fail-on", "high"]).exits(3);
    assert_eq!(mirror.requests(), [""; 0]);
    assert_eq!(column(&sandbox.json(&["scan", &image])["findings"], "id"), ["CVE-2001-0001", "CVE-2001-0002"]);
    assert!(sandbox.run(&["scan", &image]).ok().stdout.contains("STALE"));
    assert_eq!(mirror.requests(), ["200 /epss", "200 /kev", "200 /osv/Debian/all.zip"]);

    let changed_at = "2002-01-01T00:00:00Z";
    let mut withdrawn = advisory("CVE-2001-0002", "beta");
    withdrawn["withdrawn"] = json!(changed_at);
    withdrawn["modified"] = json!(changed_at);
    let mut new = advisory("CVE-2001-0005", "epsilon");
    new["modified"] = json!(changed_at);
    mirror.put("/osv/Debian/modified_id.csv", "2002-01-01T00:00:00.5Z,CVE-2001-0005\r\n2002-01-01T00:00:00Z,CVE-2001-0002\r\n2000-01-01T00:00:00Z,CVE-2001-0001\r\n");
    mirror.put("/osv/Debian/CVE-2001-0002.json", withdrawn.to_string());
    mirror.put("/osv/Debian/CVE-2001-0005.json", new.to_string());
    mirror.put("/epss", epss(2, &[("CVE-2001-0001", "0.58")]));
    sandbox.run(&["feeds", "update"]).ok();
    let increment = [
        "200 /epss",
        "200 /osv/Debian/CVE-2001-0002.json",
        "200 /osv/Debian/CVE-2001-0005.json",
        "200 /osv/Debian/modified_id.csv",
        "304 /kev",
    ];
    assert_eq!(mirror.requests(), increment);
    let history = sandbox.run(&["score", "history", &image]).ok().stdout;
    for phrase in ["alpha: EPSS rose from 0.41 to 0.58, score +0.04", "beta: it is gone", "epsilon: it is new"] {
        assert!(history.contains(phrase), "{history}");
    }

    sandbox.run(&["feeds", "update"]).ok();
    assert_eq!(mirror.requests(), ["304 /epss", "304 /kev", "304 /osv/Debian/modified_id.csv"]);
}

#[test]
fn a_bad_download_is_retried_or_refused_and_the_last_good_feed_stays() {
    let mirror = Mirror::start();
    mirror.state.lock().unwrap().faults = vec![Fault::Cut, Fault::Busy];
    let before = mirror.sandbox.json(&["feeds", "update", "debian", "epss"]);
    assert_eq!(mirror.requests(), ["200 /epss", "200 /epss", "200 /osv/Debian/all.zip", "503 /epss"]);

    for (content, cause) in [("", "not usable"), ("<html>Sign in</html>", "not usable")] {
        mirror.put("/epss", content);
        mirror.sandbox.run(&["feeds", "update", "epss"]).refuses(cause);
    }
    mirror.put("/epss", epss(2, &[("CVE-2001-0001", "0.5")]));
    mirror.state.lock().unwrap().faults = vec![Fault::Cut; 4];
    mirror.sandbox.run(&["feeds", "update", "epss"]).refuses("it was cut after");
    let mut only = advisory("CVE-2001-0001", "alpha");
    only["modified"] = json!("2003-01-01T00:00:00Z");
    mirror.put_zip(&[only]);
    mirror.sandbox.run(&["feeds", "update", "Debian"]).refuses("has 1 record, and the copy in force 4");
    assert_eq!(mirror.sandbox.json(&["feeds", "list"]), before);
    let accepted = mirror.sandbox.json(&["feeds", "update", "Debian", "--accept-loss"]);
    assert_eq!(find(&accepted, "name", "osv/Debian")["records"], 1);
}

#[test]
fn an_exported_snapshot_gives_another_site_the_same_proofs() {
    let mut online = Sandbox::with_samples();
    let apart = Sandbox::new();
    let image = online.numbered_image(1);
    let file = text(apart.path("snapshot"));
    online.run(&["feeds", "export", "--output", &file]).ok();
    let whole = std::fs::read(&file).unwrap();
    apart.run(&["feeds", "import", &apart.write("cut", &whole[..whole.len() / 2])]).refuses("is damaged");
    apart.run(&["feeds", "import", &file]).ok();
    assert_eq!(apart.scan(&image)["proofRoot"], online.scan(&image)["proofRoot"]);
}

/// What an image's report says, apart from its history.
#[derive(Debug, PartialEq)]
struct Scores {
    score: Value,
    findings: Value,
}

#[test]
fn any_order_of_feeds_evidence_and_scans_ends_with_the_same_scores() {
    let mut source = Sandbox::new();
    let images = [image(&mut source, &["alpha"]), image(&mut source, &["alpha", "beta"])];
    std::fs::create_dir(source.path("osv")).unwrap();
    source.write("osv/1.json", advisory("CVE-2001-0001", "alpha").to_string());
    source.write("osv/2.json", advisory("CVE-2001-0002", "beta").to_string());
    let days = [
        source.write("day1", epss(1, &[("CVE-2001-0001", "0.1")])),
        source.write("day2", epss(2, &[("CVE-2001-0001", "0.9")])),
    ];
    let osv = text(source.path("osv"));
    let waivers = source.write("waivers", "CVE-2001-0002\n");
    let policy = source.write("policy", "weights: {epss: 0.3}");
    let steps: [&[&str]; 7] = [
        &["feeds", "import", &osv],
        &["feeds", "import", &days[0]],
        &["feeds", "import", &days[1]],
        &["evidence", "add", "waivers", &waivers],
        &["policy", "set", &policy],
        &["scan", &images[0], "--deterministic"],
        &["scan", &images[1], "--deterministic"],
    ];
    let outcome = |seed| {
        let sandbox = Sandbox::new();
        let mut rng = Rng::new(seed);
        let mut steps = steps.to_vec();
        while !steps.is_empty() {
            let next = rng.below(steps.len() as u64) as usize;
            sandbox.run(steps.remove(next)).ok();
        }
        images.each_ref().map(|image| {
            let report = sandbox.json(&["score", "show", image]);
            Scores { score: report["score"].clone(), findings: report["findings"].clone() }
        })
    };
    let first = outcome(0);
    // 0.55 × 0.75 + 0.3 × 0.9 + 0.08.
    assert_eq!(first[1].findings[0]["score"], json!(0.7625));
    assert_eq!(first[1].findings[1]["status"], json!("suppressed"));
    for seed in 1..8 {
        assert_eq!(outcome(seed), first, "seed {seed}");
    }
}

#[test]
fn a_sweep_goes_on_past_a_broken_image_and_the_fleet_can_be_asked_about() {
    let mut sandbox = Sandbox::with_samples();
    let images: Vec<_> = (0..6).map(|number| sandbox.numbered_image(number)).collect();
    let list =
        sandbox.write("images.txt", format!("\u{feff}# the fleet\r\n{}\r\n\r\noci:nowhere\r\n", images.join("\r\n")));
    for (scanned, skipped) in [(6, 0), (0, 6)] {
        let summary = sandbox.run(&["sweep", "--from", &list, "--format", "json"]).exits(2).json();
        assert_eq!(summary["scanned"], json!(scanned));
        assert_eq!(summary["skipped"], json!(skipped));
        assert_eq!(column(&summary["failed"], "image"), ["oci:nowhere"]);
    }
    // SAMPLE-0001 is fixed in 2.1-4, and SAMPLE-0005 in 2.1-1.
    assert_eq!(items(&sandbox.json(&["fleet", "find", "sample-0001"])).len(), 4);
    assert_eq!(items(&sandbox.json(&["fleet", "find", "libgreet"])).len(), 6);
    assert_eq!(sandbox.json(&["fleet", "find", "libgreet", "--reachable"]), json!([]));
    let upgrades = sandbox.json(&["fleet", "upgrades"]);
    assert_eq!(column(&upgrades, "to"), ["1:0.9-1", "2.1-4"]);
    assert_eq!(upgrades[0]["riskRemoved"], json!(3.714));
    assert_eq!(upgrades[1]["findings"], json!(5));
}

#[cfg(feature = "shared-data")]
#[test]
fn newer_epss_and_kev_give_the_findings_of_a_fresh_scan_on_both_logs() {
    use crate::real_images::{import_real_feeds, real_image, shared};
    let newer = [
        shared("feeds/epss/epss_scores-2025-04-22.csv.gz"),
        shared("feeds/kev/known_exploited_vulnerabilities-2026.08.07.json"),
    ];
    let fresh = Sandbox::new();
    let embedded = Sandbox::new();
    let kafka = crate::kafka::Deployment::new();
    let _worker = kafka.worker("all", &["all"], "data");
    fresh.run(&["feeds", "import", &shared("feeds/osv/Debian/all.zip"), &newer[0], &newer[1]]).ok();
    let expected = fresh.scan(&real_image("curl"));
    for sandbox in [&embedded, &kafka.sandbox] {
        import_real_feeds(sandbox);
        let copy = format!("oci:{}:curl", text(sandbox.path("copy")));
        tool("skopeo", &["--insecure-policy", "copy", "-q", &real_image("curl"), &copy]);
        let before = sandbox.scan(&copy);
        std::fs::remove_dir_all(sandbox.path("copy")).unwrap();
        std::fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
        sandbox.run(&["feeds", "import", &newer[0], &newer[1]]).ok();
        let after = sandbox.json(&["score", "show", &copy]);
        assert!(after["findings"] == expected["findings"]);
        assert!(after["findings"] != before["findings"]);
        sandbox.run(&["score", "replay", &copy, "--revision", "1"]).ok();
    }
}
