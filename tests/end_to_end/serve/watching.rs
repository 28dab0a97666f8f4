//! What the server does unasked: feeds on a schedule, pushed images, and waivers that end.

use super::server::*;
use crate::harness::servers::{Process, file_server, free_address};
use crate::harness::*;
use proofline_schemas::Timestamp;
use serde_json::json;
use std::process::Command;
use std::time::{Duration, SystemTime};

/// Serves the sandbox's directory `mirror`, and points the sandbox's feeds at it.
fn mirror(sandbox: &mut Sandbox) -> Process {
    let address = free_address();
    std::fs::create_dir_all(sandbox.path("mirror/osv/Debian")).unwrap();
    let record = sandbox.write("CVE-2001-0001.json", advisory("CVE-2001-0001", "alpha").to_string());
    tool("python3", &["-m", "zipfile", "-c", &text(sandbox.path("mirror/osv/Debian/all.zip")), &record]);
    let kev = json!({"catalogVersion": "1", "dateReleased": "2025-01-01T00:00:00Z", "count": 1, "vulnerabilities": [{"cveID": "CVE-1999-0001"}]});
    sandbox.write("mirror/kev", kev.to_string());
    publish_epss(sandbox, 1, &epss(1, &[("CVE-2001-0001", "0.41")]));
    let feeds = [("PROOFLINE_OSV_URL", "osv"), ("PROOFLINE_EPSS_URL", "epss"), ("PROOFLINE_KEV_URL", "kev")];
    sandbox.environment.extend(feeds.map(|(name, path)| (name, format!("http://{address}/{path}"))));
    file_server(&sandbox.path("mirror"), &address)
}

fn publish_epss(sandbox: &Sandbox, day: u64, content: &str) {
    let next = sandbox.write("next", content);
    let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(day * 86_400);
    std::fs::File::open(&next).unwrap().set_modified(modified).unwrap();
    std::fs::rename(next, sandbox.path("mirror/epss")).unwrap();
}

#[test]
fn feeds_are_fetched_for_a_first_scan_and_refreshed_on_a_schedule_but_never_offline() {
    let mut sandbox = Sandbox::new();
    let _mirror = mirror(&mut sandbox);
    let image = sandbox.layout.image("app", &[&debian(&[("alpha", "1")]).gzip()], json!({}));
    let mut server = TestServer::start(sandbox, "refresh_feeds = '1s'");
    let scan = |server: &TestServer| server.remote(&["scan", &image, "--format", "json"]).ok().json();
    assert_eq!(scan(&server)["findings"], json!([]));
    server.post_bytes("feeds/update", "").refuses(409, "--offline");
    server.sandbox.offline = false;
    let feed_requests = |sandbox: &Sandbox| {
        let log = std::fs::read_to_string(sandbox.path("mirror/files.log")).unwrap();
        log.lines().filter(|line| line.contains("GET /") && !line.contains("GET / ")).count()
    };
    assert_eq!(feed_requests(&server.sandbox), 0);

    server.restart();
    let report = scan(&server);
    assert_eq!(report["findings"][0]["id"], "CVE-2001-0001");
    assert_eq!(report["findings"][0]["epss"], json!(0.41));
    assert_ne!(feed_requests(&server.sandbox), 0);
    let epss_now = || server.get("fleet/find?name=alpha")["items"][0]["findings"][0]["epss"].take();

    publish_epss(&server.sandbox, 2, "<html>Down for maintenance</html>");
    eventually("the refusal", 60, || server.log().contains("the last good copy stays in force for epss").then_some(()));
    assert_eq!(epss_now(), 0.41);
    publish_epss(&server.sandbox, 3, &epss(3, &[("CVE-2001-0001", "0.58")]));
    eventually("the refresh", 60, || (epss_now() == 0.58).then_some(()));
    let history = server.get(&format!("scans/{}/history", string(&report["scanId"])));
    assert_eq!(items(&history).last().unwrap()["changes"][0]["message"], "EPSS rose from 0.41 to 0.58, score +0.04");
}

/// A real registry on loopback that notifies these endpoints, each a URL and a token.
pub fn registry(sandbox: &Sandbox, host: &str, endpoints: &[(String, &str)]) -> Process {
    let mut hooks = Vec::new();
    for (number, (url, token)) in endpoints.iter().enumerate() {
        let headers = json!({"Authorization": [format!("Bearer {token}")]});
        hooks.push(json!({
            "name": format!("hook{number}"), "url": url, "headers": headers,
            "timeout": "30s", "threshold": 5, "backoff": "1s",
        }));
    }
    let config = json!({
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": sandbox.path("storage")}},
        "http": {"addr": host},
        "notifications": {"endpoints": hooks},
    });
    let config = sandbox.write("registry.yml", config.to_string());
    let server =
        Process::start(Command::new("docker-registry").args(["serve", &config]), &sandbox.path("registry.log"));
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
    let host = free_address();
    let mut sandbox = Sandbox::with_samples();
    let images = [1, 2].map(|number| sandbox.numbered_image(number));
    let server = TestServer::start(sandbox, &format!("registries = ['{host}/team']"));
    let hook = token(&server.sandbox, "default", "scan", "1d");
    let unentitled = token(&server.sandbox, "other", "read", "1d");
    let url = server.url_of("hooks/registry");
    let _registry = registry(&server.sandbox, &host, &[(url.clone(), &hook), (url, &unentitled)]);

    // A refusal must not hold back the events after it.
    push(&images[1], &format!("{host}/private/app:1"));
    push(&images[0], &format!("{host}/team/app:1"));
    let scan = &server.wait_for_fleet(1)[0];
    assert_eq!(scan["image"], format!("{host}/team/app:1"));
    assert_eq!(scan["imageDigest"], server.sandbox.scan(&images[0])["imageDigest"]);
    assert!(server.log().contains("private/app is not in the server's allow-list"));
    let pulls = std::fs::read_to_string(server.sandbox.path("registry.log")).unwrap();
    assert!(!pulls.lines().any(|line| line.contains("proofline/") && line.contains("/private/")), "{pulls}");
    assert_eq!(send(server.anonymous("GET", "scans").bearer_auth(&unentitled)).json()["total"], 0);

    push(&images[1], &format!("{host}/team/app:1"));
    server.wait_for_fleet(3);
    let target = json!({"repository": "team/app", "tag": "1", "digest": scan["imageDigest"]});
    let again = json!({"events": [{"id": "e1", "action": "push", "target": target, "request": {"host": &server.url["http://".len()..]}}]});
    let hook_path = format!("hooks/registry?registry={host}");
    let first = server.post(&hook_path, again.clone()).json();
    let second = server.post(&hook_path, again).json();
    assert_eq!(first, second);
    assert_eq!(server.outcome(&first[0])["scanId"], scan["scanId"], "the digest decides, though the tag has moved");
    let by_digest = server.post("scans", json!({"digest": scan["imageDigest"], "imageRef": scan["image"]})).json();
    assert_eq!(by_digest["scanId"], scan["scanId"]);
    let absent = server.outcome(&server.post("scans", json!({"imageRef": format!("{host}/team/app:2")})).json());
    assert_eq!(absent["status"], "failed", "{absent}");
    assert!(string(&absent["error"]).contains("team/app"), "{absent}");
}

#[test]
fn a_waiver_ends_on_time_with_no_request_that_could_notice() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    let finding = sandbox.scan(&image)["findings"][0]["id"].take();
    let server = TestServer::start(sandbox, "");
    let open = || server.get("scans")["items"][0]["findings"]["open"].as_i64().unwrap();
    let before = open();
    let expires = Timestamp(Timestamp::now().0 + 8);
    let waiver = format!(
        "waivers:\n- {{vulnerability: {finding}, author: platform team, reason: accepted, expires: {expires}}}\n"
    );
    server.post_bytes("evidence?kind=waivers", waiver).ok();
    eventually("the waiver to end", 90, || (server.get("scans")["items"][0]["revision"] == 3).then_some(()));
    assert_eq!(open(), before);
    assert!(Timestamp::now() >= expires);
}

#[test]
fn a_scan_that_is_retired_leaves_the_lists_and_comes_back_when_it_is_asked_for() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    sandbox.write("config.toml", "[retention]\ndefault_days = 0\n");
    let server = TestServer::start(sandbox, "");
    let holders = |count: usize| {
        eventually("the search", 60, || (server.get("fleet/find?name=libgreet")["total"] == count).then_some(()));
    };
    server.sandbox.scan(&image);
    holders(1);
    eventually("the scan to be idle", 60, || (server.sandbox.json(&["gc"])["retiredScans"] == 1).then_some(()));
    server.wait_for_fleet(0);
    holders(0);
    server.sandbox.scan(&image);
    holders(1);
}
