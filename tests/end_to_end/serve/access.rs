//! The server is closed by default.

use super::server::*;
use crate::harness::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::TcpListener;

/// The query and body with which a route does its work on the populated server.
struct Example {
    query: String,
    body: Vec<u8>,
    /// Whether they name something of the server's tenant.
    names_ours: bool,
}

fn example(operation: &str, server: &TestServer, names: &Value) -> Example {
    let scan = string(&names["id"]);
    let document =
        |value: Value| Example { query: String::new(), body: value.to_string().into_bytes(), names_ours: true };
    let query = |query: String| Example { query, body: Vec::new(), names_ours: true };
    let body = |body: Vec<u8>| Example { query: String::new(), body, names_ours: false };
    let file = |name: &str| std::fs::read(repository().join(name)).unwrap();
    match operation.trim_end_matches(['_', '2', '3']) {
        "requests_submit" => document(json!({"upload": server.upload(&text(server.sandbox.path("sample")))})),
        "exports_export" => document(json!({"imageDigest": names["imageDigest"], "format": "sarif"})),
        "exports_report" => document(json!({"imageDigest": names["imageDigest"]})),
        "proofs_replay_named" => document(json!({"scanId": scan})),
        "binaries_verify" => document(json!({"graphHash": names["hash"]})),
        "bench_run" => document(json!({"cases": [{"scan": scan, "sink": "main", "reachable": true}]})),
        "scans_diff" => query(format!("old={scan}&new={scan}")),
        "inputs_add_evidence" => query(format!("kind=containment&user=app&scan={scan}")),
        "binaries_submit_loaded" => query("path=/usr/bin/greeter".to_owned()),
        "binaries_submit" => body(std::fs::read("/bin/true").unwrap()),
        "inputs_import_feed" => body(file("fixtures/sample/advisories/SAMPLE-0001.json")),
        "hooks_registry" => body(br#"{"events": []}"#.to_vec()),
        "fleet_find" => Example { query: "name=libgreet".to_owned(), body: Vec::new(), names_ours: false },
        _ => body(Vec::new()),
    }
}

#[test]
fn every_route_refuses_no_token_a_wrong_scope_an_expired_token_and_another_tenant() {
    let (server, names) = populated_server();
    let expired = token(&server.sandbox, "default", EVERY_SCOPE, "1s");
    let stranger = token(&server.sandbox, "other", EVERY_SCOPE, "1d");
    eventually("the token to expire", 10, || {
        (send(server.anonymous("GET", "scans").bearer_auth(&expired)).status == 401).then_some(())
    });
    let document = server.get("openapi.json");
    assert_eq!(document, server.sandbox.run(&["serve", "--openapi"]).ok().json());
    let mut by_scope = BTreeMap::new();
    let mut open = Vec::new();
    let mut walked = 0;

    for (template, methods) in document["paths"].as_object().unwrap() {
        let mut path = template.clone();
        for (name, value) in names.as_object().unwrap() {
            path = path.replace(&format!("{{{name}}}"), string(value));
        }
        assert!(!path.contains('{'), "{path}");
        for (method, operation) in methods.as_object().unwrap() {
            eprintln!("{method} {template}");
            let Some(scope) = operation["security"][0]["token"][0].as_str() else {
                send(server.anonymous(method, &path)).ok();
                open.push(template.as_str());
                continue;
            };
            let Example { query, body, names_ours } = example(string(&operation["operationId"]), &server, &names);
            let request = || server.anonymous(method, &format!("{path}?{query}")).body(body.clone());
            let (only, all_but) = &*by_scope.entry(scope).or_insert_with(|| {
                let others: Vec<_> = EVERY_SCOPE.split(',').filter(|other| !scope.ends_with(other)).collect();
                (
                    token(&server.sandbox, "default", scope, "1d"),
                    token(&server.sandbox, "default", &others.join(","), "1d"),
                )
            });

            send(request()).refuses(401, "send a token");
            send(request().bearer_auth(format!("plt_{}", "0".repeat(64)))).refuses(401, "not known");
            send(request().bearer_auth(&expired)).refuses(401, "expired");
            send(request().bearer_auth(all_but)).refuses(403, scope);
            send(request().bearer_auth(&stranger).header("X-Proofline-Tenant", "default"))
                .refuses(403, "the tenant other");
            // As itself, the other tenant finds nothing of ours: not by name, and not in a list.
            let theirs = send(request().bearer_auth(&stranger));
            if names_ours || template.contains('{') {
                theirs.refuses(404, "");
            } else if !template.ends_with("/audit") {
                let ours = ["id", "imageDigest", "hash", "artifactId"].map(|name| string(&names[name]));
                for name in ours.into_iter().chain(["greeter"]) {
                    assert!(!theirs.text().contains(name), "{}", theirs.text());
                }
            }
            // So each refusal above was for its own reason.
            let entitled = send(request().bearer_auth(only));
            if template.ends_with("/feeds/update") {
                entitled.refuses(409, "--offline");
            } else {
                entitled.ok();
            }
            walked += 1;
        }
    }
    assert_eq!(open, ["/api/v1/scanner/healthz", "/api/v1/scanner/readyz", "/healthz", "/readyz"]);
    assert!(walked > 50, "{walked}");
    assert_eq!(by_scope.len(), EVERY_SCOPE.split(',').count(), "{walked}");
    let audit = send(server.anonymous("GET", "audit?limit=1000").bearer_auth(&stranger)).json();
    assert!(items(&audit["items"]).len() > walked);
    assert!(column(&audit["items"], "tenant").iter().all(|tenant| *tenant == "other"));
}

#[test]
fn the_first_start_prints_a_link_that_opens_one_session_and_no_secret_is_stored() {
    let mut server = TestServer::start(Sandbox::new(), "");
    let link = server.link();
    let secret = link.rsplit('/').next().unwrap();
    send(server.anonymous("GET", "scans").bearer_auth(secret)).refuses(403, "for a browser");
    let opened = send(server.anonymous("POST", "session").bearer_auth(secret)).ok();
    send(server.anonymous("POST", "session").bearer_auth(secret)).refuses(401, "not known");
    let (cookie, attributes) = opened.header("set-cookie").split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly"), "{attributes}");
    assert!(attributes.contains("SameSite=Strict"), "{attributes}");

    server.restart();
    assert!(!server.log().contains("sign-in"), "{}", server.log());
    let with =
        |method, path, cookie: &str| server.anonymous(method, path).header("Cookie", format!("theme=dark; {cookie}"));
    assert_eq!(send(with("GET", "session", cookie)).json()["tenant"], "default");
    send(with("POST", "uploads", cookie)).refuses(403, "x-proofline-console");
    send(with("POST", "session", cookie).header("X-Proofline-Console", "1")).refuses(403, "cannot open another");
    let (_, cookie_value) = cookie.split_once('=').unwrap();
    for secret in [secret, &server.token, cookie_value] {
        let found =
            std::process::Command::new("grep").args(["-rqF", secret, &text(server.sandbox.path("data"))]).status();
        assert_eq!(found.unwrap().code(), Some(1));
    }
    send(with("DELETE", "session", cookie).header("X-Proofline-Console", "1")).ok();
    send(with("GET", "session", cookie)).refuses(401, "not known");

    let child = server.post_bytes("session", "").ok();
    let child = child.header("set-cookie").split(';').next().unwrap();
    send(with("GET", "scans", child)).ok();
    server.sandbox.run(&["token", "revoke", "test", "--tenant", "other"]).refuses("has no token");
    server.sandbox.run(&["token", "revoke", "test"]).ok();
    send(server.request("GET", "scans")).refuses(401, "revoked");
    send(with("GET", "scans", child)).refuses(401, "revoked");
}

#[test]
fn a_caller_cannot_make_the_server_read_a_path_or_call_a_host_outside_the_allow_list() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = listener.local_addr().unwrap();
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    let layout = text(sandbox.path("layout"));
    sandbox.scan(&image);
    let server =
        TestServer::start(sandbox, &format!("registries = ['{host}/team']\ntenant_registries.other = ['{host}']"));

    // The server runs in the directory that holds `layout`, so a command would find each of these.
    for reference in [&image, &layout, "./layout", "oci:./layout", "dir:./layout", "sbom:./config.toml"] {
        server.post("scans", json!({"imageRef": reference})).refuses(422, "reads no local path");
    }
    server.sandbox.run(&["score", "show", "layout"]).ok();
    send(server.request("GET", "scans/layout")).refuses(404, "no finished scan");
    let pod =
        json!({"kind": "Pod", "metadata": {"name": "p"}, "spec": {"containers": [{"name": "c", "image": "layout"}]}});
    server.post("evidence?kind=containment", pod).refuses(422, "none of the manifest's images");
    server.post("scans", json!({"upload": {"uploadId": "../../../../layout"}})).refuses(422, "upload.uploadId");

    // A link in an archive is followed inside the archive alone.
    let mut links = proofline_image::testing::Layer::default();
    for name in ["index.json", "blobs"] {
        links = links.symlink(name, &format!("{layout}/{name}"));
    }
    let upload = server.post_bytes("uploads", links.tar()).json();
    let refused = server.post("scans", json!({"upload": upload}));
    refused.refuses(422, "the upload is not an OCI layout");
    assert!(!refused.text().contains(&text(server.sandbox.path(""))), "{}", refused.text());

    for repository in ["app", "team-b/app", "other/team/app"] {
        server.post("scans", json!({"imageRef": format!("{host}/{repository}:1")})).refuses(403, "allow-list");
    }
    server.post("scans", json!({"imageRef": format!("{host}/team/../app")})).refuses(422, "not an image");
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    assert_eq!(server.get("scans?all=true")["total"], 1);

    // An allowed name is pulled, even where a layout lies under that very name.
    let name = format!("{host}/team/app");
    std::fs::create_dir_all(server.sandbox.path(&format!("{host}/team"))).unwrap();
    std::os::unix::fs::symlink(&layout, server.sandbox.path(&name)).unwrap();
    assert_eq!(server.post("scans", json!({"imageRef": name})).json()["scanId"], Value::Null);
    eventually("the allowed pull", 30, || listener.accept().ok());
}

#[test]
fn bodies_and_rates_are_limited_and_each_request_is_in_the_audit_log() {
    let server = TestServer::start(Sandbox::new(), "max_body_mib = 1\nmax_upload_mib = 2\nrequests_per_second = 2");
    let head = |path: &str, rest: &str| {
        use std::io::{Read, Write};
        let address = &server.url["http://".len()..];
        let mut stream = std::net::TcpStream::connect(address).unwrap();
        write!(
            stream,
            "POST /api/v1/scanner/{path} HTTP/1.1\r\nHost: here\r\nAuthorization: Bearer {}\r\n{rest}",
            server.token
        )
        .unwrap();
        let mut status_line = [0; 12];
        stream.read_exact(&mut status_line).unwrap();
        String::from_utf8_lossy(&status_line).into_owned()
    };
    assert_eq!(head("scans", "Content-Length: 1048577\r\n\r\n"), "HTTP/1.1 413");
    let chunk = " ".repeat((2 << 20) + 1);
    assert_eq!(
        head("uploads", &format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{chunk}", chunk.len())),
        "HTTP/1.1 413"
    );
    assert_eq!(server.post_bytes("uploads", vec![0; 2 << 20]).json()["size"], 2 << 20);
    send(server.anonymous("GET", "scans")).refuses(401, "token");

    let limited = (0..1000).map(|_| send(server.request("GET", "feeds"))).find(|answer| answer.status != 200).unwrap();
    limited.refuses(429, "too many");
    assert_eq!(limited.header("retry-after"), "1");
    let auditor = token(&server.sandbox, "default", "audit", "1d");
    send(server.anonymous("GET", "audit").bearer_auth(auditor)).ok();

    let mut files: Vec<_> =
        std::fs::read_dir(server.sandbox.path("data/serve/audit")).unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    let lines: String = files.iter().map(|file| std::fs::read_to_string(file).unwrap()).collect();
    let entries: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(Vec::from_iter(entries[..5].iter().map(|entry| entry["status"].clone())), [413, 413, 200, 401, 200]);
    assert!(string(&entries[2]["caller"]).starts_with("test ("));
    assert!(entries[3]["caller"].is_null());
    assert_eq!([&entries[2]["path"], &entries[2]["address"]], ["/api/v1/scanner/uploads", "127.0.0.1"]);
}
