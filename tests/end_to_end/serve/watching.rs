//! What the server does unasked: feeds on a schedule, pushed images, and waivers that end.

use super::server::*;
use crate::harness::servers::{Process, file_server, free_address};
use crate::harness::*;
use proofline_schemas::Timestamp;
use serde_json::json;
use std::process::Command;
use std::time::{Duration, SystemTime};

/// Serves the desk's directory `mirror`, and points the desk's feeds at it.
fn mirror(desk: &mut Desk) -> Process {
    let address = free_address();
    std::fs::create_dir_all(desk.path("mirror/osv/Debian")).unwrap();
    let record = desk.write("CVE-2001-0001.json", advisory("CVE-2001-0001", "alpha").to_string());
    tool("python3", &["-m", "zipfile", "-c", &text(desk.path("mirror/osv/Debian/all.zip")), &record]);
    let kev = json!({"catalogVersion": "1", "dateReleased": "2025-01-01T00:00:00Z", "count": 1, "vulnerabilities": [{"cveID": "CVE-1999-0001"}]});
    desk.write("mirror/kev", kev.to_string());
    publish_epss(desk, 1, &epss(1, &[("CVE-2001-0001", "0.41")]));
    let feeds = [("PROOFLINE_OSV_URL", "osv"), ("PROOFLINE_EPSS_URL", "epss"), ("PROOFLINE_KEV_URL", "kev")];
    desk.environment.extend(feeds.map(|(name, path)| (name, format!("http://{address}/{path}"))));
    file_server(&desk.path("mirror"), &address)
}

fn publish_epss(desk: &Desk, day: u64, content: &str) {
    let next = desk.write("next", content);
    std::fs::File::open(&next)
        .unwrap()
        .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(day * 86_400))
        .unwrap();
    std::fs::rename(next, desk.path("mirror/epss")).unwrap();
}

#[test]
fn feeds_are_fetched_for_a_first_scan_and_refreshed_on_a_schedule_but_never_offline() {
    let mut desk = Desk::new();
    let (_mirror, image) =
        (mirror(&mut desk), desk.layout.image("app", &[&debian(&[("alpha", "1")]).gzip()], json!({})));
    let mut served = Served::start(desk, "refresh_feeds = '1s'");
    let scan = |served: &Served| served.remote(&["scan", &image, "--format", "json"]).ok().json();
    assert_eq!(scan(&served)["findings"], json!([]));
    served.post_bytes("feeds/update", "").refuses(409, "--offline");
    served.desk.offline = false;
    let feed_requests = |desk: &Desk| {
        let log = std::fs::read_to_string(desk.path("mirror/files.log")).unwrap();
        log.lines().filter(|line| line.contains("GET /") && !line.contains("GET / ")).count()
    };
    assert_eq!(feed_requests(&served.desk), 0);

    served.restart();
    let report = scan(&served);
    assert_eq!(json!([report["findings"][0]["id"], report["findings"][0]["epss"]]), json!(["CVE-2001-0001", 0.41]));
    assert_ne!(feed_requests(&served.desk), 0);
    let epss_now = || served.get("fleet/find?name=alpha")["items"][0]["findings"][0]["epss"].take();

    publish_epss(&served.desk, 2, "<html>Down for maintenance</html>");
    eventually("the refusal", 60, || served.log().contains("the last good copy stays in force for epss").then_some(()));
    assert_eq!(epss_now(), 0.41);
    publish_epss(&served.desk, 3, &epss(3, &[("CVE-2001-0001", "0.58")]));
    eventually("the refresh", 60, || (epss_now() == 0.58).then_some(()));
    let history = served.get(&format!("scans/{}/history", string(&report["scanId"])));
    assert_eq!(items(&history).last().unwrap()["changes"][0]["message"], "EPSS rose from 0.41 to 0.58, score +0.04");
}

/// A real registry on loopback that notifies these endpoints, each a URL and a token.
pub fn registry(desk: &Desk, host: &str, endpoints: &[(String, &str)]) -> Process {
    let endpoint = |(number, (url, token)): (usize, &(String, &str))| {
        let headers = json!({"Authorization": [format!("Bearer {token}")]});
        json!({"name": format!("hook{number}"), "url": url, "headers": headers, "timeout": "30s", "threshold": 5, "backoff": "1s"})
    };
    let config = json!({
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": desk.path("storage")}},
        "http": {"addr": host},
        "notifications": {"endpoints": Vec::from_iter(endpoints.iter().enumerate().map(endpoint))},
    });
    let config = desk.write("registry.yml", config.to_string());
    let server = Process::start(Command::new("docker-registry").args(["serve", &config]), &desk.path("registry.log"));
    eventually("the registry", 60, || std::net::TcpStream::connect(host).ok());
    server
}

pub fn push(image: &str, name: &str) {
    tool(
        "skopeo",
        &["copy", "-q", "--preserve-digests", "--dest-tls-verify=false", image, &format!("docker://{name}")],
    );
}

#[test]
fn a_push_to_a_real_registry_starts_a_scan_if_the_hook_has_a_token_and_the_repository_is_allowed() {
    let (host, mut desk) = (free_address(), Desk::with_samples());
    let images = [1, 2].map(|number| desk.numbered_image(number));
    let served = Served::start(desk, &format!("registries = ['{host}/team']"));
    let (hook, unentitled) = (token(&served.desk, "default", "scan", "1d"), token(&served.desk, "other", "read", "1d"));
    let url = served.url_of("hooks/registry");
    let _registry = registry(&served.desk, &host, &[(url.clone(), &hook), (url, &unentitled)]);

    // A refusal must not hold back the events after it.
    push(&images[1], &format!("{host}/private/app:1"));
    push(&images[0], &format!("{host}/team/app:1"));
    let scan = &served.fleet_of(1)[0];
    assert_eq!(scan["image"], format!("{host}/team/app:1"));
    assert_eq!(scan["imageDigest"], served.desk.scan(&images[0])["imageDigest"]);
    assert!(served.log().contains("private/app is not in the server's allow-list"));
    let pulls = std::fs::read_to_string(served.desk.path("registry.log")).unwrap();
    assert!(!pulls.lines().any(|line| line.contains("proofline/") && line.contains("/private/")), "{pulls}");
    assert_eq!(send(served.anonymous("GET", "scans").bearer_auth(&unentitled)).json()["total"], 0);

    push(&images[1], &format!("{host}/team/app:1"));
    served.fleet_of(3);
    let target = json!({"repository": "team/app", "tag": "1", "digest": scan["imageDigest"]});
    let again = json!({"events": [{"id": "e1", "action": "push", "target": target, "request": {"host": &served.url["http://".len()..]}}]});
    let [first, second] =
        [(); 2].map(|()| served.post(&format!("hooks/registry?registry={host}"), again.clone()).json());
    assert_eq!(first, second);
    assert_eq!(served.outcome(&first[0])["scanId"], scan["scanId"], "the digest decides, though the tag has moved");
    let by_digest = served.post("scans", json!({"digest": scan["imageDigest"], "imageRef": scan["image"]})).json();
    assert_eq!(by_digest["scanId"], scan["scanId"]);
    let absent = served.outcome(&served.post("scans", json!({"imageRef": format!("{host}/team/app:2")})).json());
    assert!(absent["status"] == "failed" && string(&absent["error"]).contains("team/app"), "{absent}");
}

#[test]
fn a_waiver_ends_on_time_with_no_request_that_could_notice() {
    let mut desk = Desk::with_samples();
    let image = desk.numbered_image(1);
    let finding = desk.scan(&image)["findings"][0]["id"].take();
    let served = Served::start(desk, "");
    let open = || served.get("scans")["items"][0]["findings"]["open"].as_i64().unwrap();
    let (before, expires) = (open(), Timestamp(Timestamp::now().0 + 8));
    let waiver = format!(
        "waivers:\n- {{vulnerability: {finding}, author: platform team, reason: accepted, expires: {expires}}}\n"
    );
    served.post_bytes("evidence?kind=waivers", waiver).ok();
    eventually("the waiver to end", 90, || (served.get("scans")["items"][0]["revision"] == 3).then_some(()));
    assert!(open() == before && Timestamp::now() >= expires);
}

#[test]
fn a_scan_that_is_retired_leaves_the_lists_and_comes_back_when_it_is_asked_for() {
    let mut desk = Desk::with_samples();
    let image = desk.numbered_image(1);
    desk.write("config.toml", "[retention]\ndefault_days = 0\n");
    let served = Served::start(desk, "");
    let holders = |count: usize| {
        eventually("the search", 60, || (served.get("fleet/find?name=libgreet")["total"] == count).then_some(()));
    };
    served.desk.scan(&image);
    holders(1);
    eventually("the scan to be idle", 60, || (served.desk.json(&["gc"])["retiredScans"] == 1).then_some(()));
    served.fleet_of(0);
    holders(0);
    served.desk.scan(&image);
    holders(1);
}
