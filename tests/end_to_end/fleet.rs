//! Watching many images: feed downloads from a mirror on loopback, rescoring, and questions about the fleet.

use crate::harness::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Served {
    files: BTreeMap<String, Vec<u8>>,
    /// Each request's status and path.
    log: Vec<String>,
    /// The next answers go wrong in these ways.
    faults: Vec<&'static str>,
}

/// A feed mirror with entity tags, and a sandbox that downloads from it.
struct Mirror {
    served: Arc<Mutex<Served>>,
    sandbox: Sandbox,
}

impl Mirror {
    fn start() -> Self {
        let (listener, served) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Served>>::default());
        let (mut sandbox, base, shared) =
            (Sandbox::new(), format!("http://{}", listener.local_addr().unwrap()), served.clone());
        sandbox.environment.extend(
            [("PROOFLINE_OSV_URL", "osv"), ("PROOFLINE_EPSS_URL", "epss"), ("PROOFLINE_KEV_URL", "kev")]
                .map(|(name, path)| (name, format!("{base}/{path}"))),
        );
        sandbox.offline = false;
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| answer(stream, &mut shared.lock().unwrap()))
        });
        let mirror = Self { served, sandbox };
        mirror.put("/kev", json!({"catalogVersion": "1", "dateReleased": "2025-01-01T00:00:00Z", "count": 1, "vulnerabilities": [{"cveID": "CVE-1999-0001"}]}).to_string());
        mirror.put("/epss", epss(1, &[("CVE-2001-0001", "0.41")]));
        mirror.put_zip(
            &["alpha", "beta", "gamma", "delta"]
                .into_iter()
                .zip(1..)
                .map(|(name, number)| advisory(&format!("CVE-2001-000{number}"), name))
                .collect::<Vec<_>>(),
        );
        mirror
    }

    fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        self.served.lock().unwrap().files.insert(path.into(), content.into());
    }

    fn put_zip(&self, records: &[Value]) {
        let (zip, files) = (
            text(self.sandbox.path("all.zip")),
            records
                .iter()
                .map(|record| self.sandbox.write(&format!("{}.json", string(&record["id"])), record.to_string())),
        );
        let files: Vec<_> = files.collect();
        tool("python3", &[vec!["-m", "zipfile", "-c", &zip], files.iter().map(String::as_str).collect()].concat());
        self.put("/osv/Debian/all.zip", std::fs::read(zip).unwrap());
    }

    fn requests(&self) -> Vec<String> {
        let mut log = std::mem::take(&mut self.served.lock().unwrap().log);
        log.sort();
        log
    }
}

fn answer(mut stream: std::net::TcpStream, served: &mut Served) {
    let head: Vec<_> =
        BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let (path, fault) = (head[0].split(' ').nth(1).unwrap(), served.faults.pop());
    let body = served.files.get(path).cloned();
    let tag =
        body.as_ref().map(|body| format!("\"{}\"", proofline_schemas::Digest::of(body).hex())).unwrap_or_default();
    let (status, body) = match body {
        _ if fault == Some("busy") => (503, Vec::new()),
        None => (404, Vec::new()),
        Some(_) if head.iter().any(|line| line.ends_with(&tag)) => (304, Vec::new()),
        Some(body) => (200, body),
    };
    served.log.push(format!("{status} {path}"));
    let _ = write!(
        stream,
        "HTTP/1.1 {status} X\r\nConnection: close\r\nETag: {tag}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let _ = stream.write_all(&body[..body.len() / if fault == Some("cut") { 2 } else { 1 }]);
}

fn image(sandbox: &mut Sandbox, packages: &[&str]) -> String {
    let packages: Vec<_> = packages.iter().map(|&name| (name, "1")).collect();
    sandbox.layout.image(
        &packages.iter().map(|(name, _)| *name).collect::<String>(),
        &[&debian(&packages).gzip()],
        json!({}),
    )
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

    let (mut withdrawn, mut new) = (advisory("CVE-2001-0002", "beta"), advisory("CVE-2001-0005", "epsilon"));
    [withdrawn["withdrawn"], withdrawn["modified"], new["modified"]] = [(); 3].map(|()| json!("2002-01-01T00:00:00Z"));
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
    let told = ["alpha: EPSS rose from 0.41 to 0.58, score +0.04", "beta: it is gone", "epsilon: it is new"];
    assert!(told.iter().all(|words| history.contains(words)), "{history}");

    sandbox.run(&["feeds", "update"]).ok();
    assert_eq!(mirror.requests(), ["304 /epss", "304 /kev", "304 /osv/Debian/modified_id.csv"]);
}

#[test]
fn a_bad_download_is_retried_or_refused_and_the_last_good_feed_stays() {
    let mirror = Mirror::start();
    mirror.served.lock().unwrap().faults = vec!["cut", "busy"];
    let before = mirror.sandbox.json(&["feeds", "update", "debian", "epss"]);
    assert_eq!(mirror.requests(), ["200 /epss", "200 /epss", "200 /osv/Debian/all.zip", "503 /epss"]);

    for (content, cause) in [("", "not usable"), ("<html>Sign in</html>", "not usable")] {
        mirror.put("/epss", content);
        mirror.sandbox.run(&["feeds", "update", "epss"]).refuses(cause);
    }
    mirror.put("/epss", epss(2, &[("CVE-2001-0001", "0.5")]));
    mirror.served.lock().unwrap().faults = vec!["cut"; 4];
    mirror.sandbox.run(&["feeds", "update", "epss"]).refuses("it was cut after");
    let mut only = advisory("CVE-2001-0001", "alpha");
    only["modified"] = json!("2003-01-01T00:00:00Z");
    mirror.put_zip(&[only]);
    mirror.sandbox.run(&["feeds", "update", "Debian"]).refuses("has 1 record, and the copy in force 4");
    assert_eq!(mirror.sandbox.json(&["feeds", "list"]), before);
    assert_eq!(
        find(&mirror.sandbox.json(&["feeds", "update", "Debian", "--accept-loss"]), "name", "osv/Debian")["records"],
        1
    );
}

#[test]
fn an_exported_snapshot_gives_another_site_the_same_proofs() {
    let (mut online, apart) = (Sandbox::with_samples(), Sandbox::new());
    let (image, file) = (online.numbered_image(1), text(apart.path("snapshot")));
    online.run(&["feeds", "export", "--output", &file]).ok();
    let whole = std::fs::read(&file).unwrap();
    apart.run(&["feeds", "import", &apart.write("cut", &whole[..whole.len() / 2])]).refuses("is damaged");
    apart.run(&["feeds", "import", &file]).ok();
    assert_eq!(apart.scan(&image)["proofRoot"], online.scan(&image)["proofRoot"]);
}

#[test]
fn any_order_of_feeds_evidence_and_scans_ends_with_the_same_scores() {
    let mut source = Sandbox::new();
    let images = [image(&mut source, &["alpha"]), image(&mut source, &["alpha", "beta"])];
    let records =
        [("CVE-2001-0001", "alpha"), ("CVE-2001-0002", "beta")].map(|(id, name)| advisory(id, name).to_string());
    std::fs::create_dir(source.path("osv")).unwrap();
    records.iter().zip(1..).for_each(|(record, number)| drop(source.write(&format!("osv/{number}.json"), record)));
    let days = [(1, "0.1"), (2, "0.9")]
        .map(|(day, score)| source.write(&format!("day{day}"), epss(day, &[("CVE-2001-0001", score)])));
    let (osv, waivers, policy) = (
        text(source.path("osv")),
        source.write("waivers", "CVE-2001-0002\n"),
        source.write("policy", "weights: {epss: 0.3}"),
    );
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
        let (sandbox, mut rng, mut steps) = (Sandbox::new(), Rng::new(seed), steps.to_vec());
        while !steps.is_empty() {
            sandbox.run(steps.remove(rng.below(steps.len() as u64) as usize)).ok();
        }
        images
            .each_ref()
            .map(|image| sandbox.json(&["score", "show", image]))
            .map(|report| (report["score"].clone(), report["findings"].clone()))
    };
    let first = outcome(0);
    // 0.55 × 0.75 + 0.3 × 0.9 + 0.08.
    assert_eq!((&first[1].1[0]["score"], &first[1].1[1]["status"]), (&json!(0.7625), &json!("suppressed")));
    (1..8).for_each(|seed| assert_eq!(outcome(seed), first, "seed {seed}"));
}

#[test]
fn a_sweep_goes_on_past_a_broken_image_and_the_fleet_can_be_asked_about() {
    let mut sandbox = Sandbox::with_samples();
    let images: Vec<_> = (0..6).map(|number| sandbox.numbered_image(number)).collect();
    let list =
        sandbox.write("images.txt", format!("\u{feff}# the fleet\r\n{}\r\n\r\noci:nowhere\r\n", images.join("\r\n")));
    for (scanned, skipped) in [(6, 0), (0, 6)] {
        let summary = sandbox.run(&["sweep", "--from", &list, "--format", "json"]).exits(2).json();
        assert_eq!(
            (&summary["scanned"], &summary["skipped"], column(&summary["failed"], "image")),
            (&json!(scanned), &json!(skipped), vec!["oci:nowhere"])
        );
    }
    // SAMPLE-0001 is fixed in 2.1-4, and SAMPLE-0005 in 2.1-1.
    assert_eq!(items(&sandbox.json(&["fleet", "find", "sample-0001"])).len(), 4);
    assert_eq!(items(&sandbox.json(&["fleet", "find", "libgreet"])).len(), 6);
    assert_eq!(sandbox.json(&["fleet", "find", "libgreet", "--reachable"]), json!([]));
    let upgrades = sandbox.json(&["fleet", "upgrades"]);
    assert_eq!(
        (column(&upgrades, "to"), &upgrades[0]["riskRemoved"], &upgrades[1]["findings"]),
        (vec!["1:0.9-1", "2.1-4"], &json!(3.714), &json!(5))
    );
}

#[cfg(feature = "shared-data")]
#[test]
fn newer_epss_and_kev_give_the_findings_of_a_fresh_scan_on_both_logs() {
    use crate::real_images::{import_real_feeds, real_image, shared};
    let newer = [
        shared("feeds/epss/epss_scores-2025-04-22.csv.gz"),
        shared("feeds/kev/known_exploited_vulnerabilities-2026.08.07.json"),
    ];
    let (fresh, embedded, kafka) = (Sandbox::new(), Sandbox::new(), crate::kafka::Deployment::new());
    let _worker = kafka.worker("all", &["all"], "data");
    fresh.run(&["feeds", "import", &shared("feeds/osv/Debian/all.zip"), &newer[0], &newer[1]]).ok();
    let expected = fresh.scan(&real_image("curl"));
    for sandbox in [&embedded, &kafka.sandbox] {
        import_real_feeds(sandbox);
        let copy = format!("oci:{}:curl", text(sandbox.path("copy")));
        tool("skopeo", &["--insecure-policy", "copy", "-q", &real_image("curl"), &copy]);
        let before = sandbox.scan(&copy);
        ["copy", "data/cache"].iter().for_each(|name| std::fs::remove_dir_all(sandbox.path(name)).unwrap());
        sandbox.run(&["feeds", "import", &newer[0], &newer[1]]).ok();
        let after = sandbox.json(&["score", "show", &copy]);
        assert!(after["findings"] == expected["findings"] && after["findings"] != before["findings"]);
        sandbox.run(&["score", "replay", &copy, "--revision", "1"]).ok();
    }
}
