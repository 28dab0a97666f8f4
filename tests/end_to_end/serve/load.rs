//! How fast the routes answer for a large fleet.

use super::server::*;
use crate::harness::*;
use serde_json::Value;
use std::time::{Duration, Instant};

const CLIENTS: u64 = 32;
const FOR_EACH_ROUTE: Duration = Duration::from_secs(3);
const GOAL: Duration = Duration::from_millis(100);

/// Makes the path of each request to one route.
type Paths<'a> = &'a (dyn Fn(&mut Rng) -> String + Sync);

#[derive(PartialEq)]
enum Goal {
    Applies,
    Exempt,
}

/// What a request needs to name one finding.
struct Finding {
    scan_id: String,
    key: String,
    id: String,
    package: String,
}

/// Each client sends its next request as soon as it has the last answer. Returns every latency, sorted.
fn latencies(server: &TestServer, path: Paths) -> Vec<Duration> {
    let started = Instant::now();
    let ask = |seed| {
        let mut rng = Rng::new(seed);
        let mut times = Vec::new();
        while started.elapsed() < FOR_EACH_ROUTE {
            let request = server.request("GET", &path(&mut rng));
            let sent = Instant::now();
            send(request).ok();
            times.push(sent.elapsed());
        }
        times
    };
    let mut times: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (1..=CLIENTS).map(|seed| scope.spawn(move || ask(seed))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    times.sort();
    times
}

#[test]
#[ignore = "a benchmark: PROOFLINE_FLEET names the data directory of a fleet of 10,000 images"]
fn list_and_detail_routes_answer_32_clients_within_100_ms() {
    let mut sandbox = Sandbox::new();
    let fleet = std::env::var("PROOFLINE_FLEET").expect("PROOFLINE_FLEET names a data directory");
    sandbox.environment.push(("PROOFLINE_DATA", fleet));
    let started = Instant::now();
    let server = TestServer::start(sandbox, "");
    let images = server.get("scans")["total"].as_u64().unwrap();
    println!("{images} images, listed after {:.1?}", started.elapsed());
    server.wait_until_searchable(3600);
    println!("searchable after {:.1?}", started.elapsed());

    let pages = (0..images).step_by(1000).map(|offset| server.get(&format!("scans?limit=1000&offset={offset}")));
    let scans: Vec<Value> = pages.flat_map(|page| items(&page["items"]).to_vec()).collect();
    let mut findings = Vec::new();
    for scan in scans.iter().step_by(scans.len().div_ceil(500)) {
        let page = server.get(&format!("scans/{}/findings?limit=1000", string(&scan["scanId"])));
        for finding in items(&page["items"]) {
            findings.push(Finding {
                scan_id: string(&scan["scanId"]).to_owned(),
                key: string(&finding["key"]).to_owned(),
                id: string(&finding["id"]).to_owned(),
                package: string(&finding["package"]).to_owned(),
            });
        }
    }
    let scan = |rng: &mut Rng, field| string(&scans[rng.below(images) as usize][field]).to_owned();
    let finding = |rng: &mut Rng| &findings[rng.below(findings.len() as u64) as usize];
    let of_scan = |rest| move |rng: &mut Rng| format!("scans/{}{rest}", scan(rng, "scanId"));
    let proof = |finding: &Finding| format!("scans/{}/proofs/{}", finding.scan_id, finding.key);

    let inventory = |scan: &Value| server.get(&format!("scans/{}/components?limit=1000", string(&scan["scanId"])));
    let inventories: Vec<_> = scans.iter().step_by(scans.len().div_ceil(20)).map(inventory).collect();
    let packages: Vec<_> = inventories.iter().flat_map(|page| column(&page["items"], "name")).collect();

    // Two have no goal: the download of a whole scan, and more different searches than the server remembers.
    let routes: [(&str, Goal, Paths); 18] = [
        ("a page of scans", Goal::Applies, &|rng| format!("scans?offset={}", rng.below(images))),
        ("scans by name", Goal::Applies, &|rng| format!("scans?q={}", rng.below(1000))),
        ("overview", Goal::Applies, &|_| "fleet".into()),
        ("changes", Goal::Applies, &|rng| format!("fleet/changes?since=2000-01-01&offset={}", rng.below(images))),
        ("find a CVE", Goal::Applies, &|rng| search_for(&finding(rng).id)),
        ("find a package", Goal::Applies, &|rng| search_for(&finding(rng).package)),
        ("find any package", Goal::Exempt, &|rng| search_for(packages[rng.below(packages.len() as u64) as usize])),
        ("upgrades", Goal::Applies, &|_| "fleet/upgrades".into()),
        ("unknowns", Goal::Applies, &|rng| format!("unknowns?offset={}", 50 * rng.below(20))),
        ("a scan", Goal::Applies, &of_scan("")),
        ("a scan by digest", Goal::Applies, &|rng| format!("scans/{}", scan(rng, "imageDigest"))),
        ("its findings", Goal::Applies, &of_scan("/findings")),
        ("its components", Goal::Applies, &of_scan("/components")),
        ("its manifest", Goal::Applies, &of_scan("/manifest")),
        ("its proof", Goal::Applies, &of_scan("/proofs")),
        ("a finding's proof", Goal::Applies, &|rng| proof(finding(rng))),
        ("its history", Goal::Applies, &of_scan("/history")),
        ("its whole report", Goal::Exempt, &of_scan("/report")),
    ];
    let mut slow = Vec::new();
    for (name, goal, path) in routes {
        let times = latencies(&server, path);
        let median = times[times.len() / 2];
        let p95 = times[times.len() * 95 / 100];
        println!("{name:<20} {:>6} requests, median {median:>8.1?}, p95 {p95:>8.1?}", times.len());
        if goal == Goal::Applies && p95 > GOAL {
            slow.push(name);
        }
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.child.id())).unwrap();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());
    assert!(slow.is_empty(), "too slow: {slow:?}, with {images} images");
    assert!(images >= 10_000, "too slow: {slow:?}, with {images} images");
}
