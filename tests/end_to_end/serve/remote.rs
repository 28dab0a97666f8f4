//! `--server`.

use super::server::*;
use crate::harness::*;
use serde_json::json;

#[test]
fn a_command_prints_the_same_with_a_server_as_with_a_data_directory() {
    let server = TestServer::start(Sandbox::new(), "");
    let mut local = Sandbox::new();
    let sample = local.sample_image();
    let numbered = local.numbered_image(1);
    let feed = text(local.path("feed.zip"));
    tool("python3", &["-m", "zipfile", "-c", &feed, &text(repository().join("fixtures/sample/advisories"))]);
    let archive = text(local.path("sample.tar"));
    tool("tar", &["-C", &sample, "-cf", &archive, "."]);
    let waivers = local.write("waivers", "\u{feff}SAMPLE-0001\r\n");
    let policy = local.write("policy.yaml", "verdict: {block: 0.55}");
    let sinks = local.write("sinks.csv", "SAMPLE-0002,main\n");
    let sbom = text(local.path("sbom.json"));
    let same = |arguments: &[&str], code| {
        let here = local.run(arguments).exits(code);
        let there = server.remote(arguments).exits(code);
        assert!(!here.stdout.is_empty());
        assert_eq!(there.stdout, here.stdout, "{arguments:?}");
        here.stdout
    };

    same(&["feeds", "import", &feed], 0);
    same(&["scan", &archive, "--deterministic", "--fail-on", "0.1"], 1);
    same(&["scan", &numbered, "--deterministic", "--format", "json"], 0);
    same(
        &[
            "scan",
            &sample,
            "--deterministic",
            "--ignorefile",
            &waivers,
            "--policy",
            &policy,
            "--entrypoint",
            "greeter -v",
            "--all",
        ],
        0,
    );
    same(&["scan", &sample, "--deterministic", "--baseline", &archive, "--fail-on", "0.1", "--ignore-unfixed"], 0);
    std::fs::write(&sbom, same(&["score", "show", &sample, "--format", "cyclonedx"], 0)).unwrap();
    same(&["scan", &format!("sbom:{sbom}"), "--deterministic"], 0);
    same(&["evidence", "add", "sinks", &sinks], 0);
    for arguments in [
        &["score", "list", "--all"][..],
        &["score", "show", &sample, "--revision", "1", "--view", "usage", "--format", "json"],
        &["score", "explain", &sample],
        &["score", "explain", &sample, "SAMPLE-0001"],
        &["fleet", "find", "libgreet", "--format", "json"],
        &["fleet", "find", "libgreet", "--reachable"],
        &["fleet", "upgrades", "--format", "json"],
        &["unknowns", "list"],
        &["unknowns", "list", &sample, "--format", "json"],
        &["evidence", "list"],
        &["feeds", "list", "--format", "json"],
    ] {
        same(arguments, 0);
    }
    server.sandbox.write("key.pem", server.remote(&["keys", "public"]).ok().stdout);
    server.remote(&["export", &sample, "--revision", "1", "--output", "bundle.zip"]).ok();
    server.remote(&["proof", "verify", "bundle.zip", "--key", "key.pem"]).ok();
    same(&["score", "replay", &sample, "--revision", "1"], 0);
    let ids = local.json(&["score", "list"]);
    same(&["diff", string(&ids[0]["scanId"]), string(&ids[2]["scanId"]), "--format", "json"], 0);
    assert!(server.remote(&["score", "history", &sample]).ok().stdout.contains("sinks evidence was added"));
    let added = server.remote(&["evidence", "add", "containment", "--seccomp", "--scan", &sample]).ok();
    assert!(added.stderr.contains("Rescored"));

    let submitted =
        server.remote(&["binary", "submit", "/bin/true", "--write-graph", "graph.json", "--format", "json"]);
    let hash = submitted.ok().json()["graphHash"].take();
    let graph = text(server.sandbox.path("graph.json"));
    assert_eq!(local.json(&["binary", "submit", "/bin/true", "--graph", &graph])["graphHash"], hash);
    same(&["binary", "symbols", "--hash", string(&hash), "--stripped-only"], 0);
    same(&["binary", "verify", "--hash", string(&hash)], 0);
}

#[test]
fn what_a_server_cannot_do_is_said() {
    let mut server = TestServer::start(Sandbox::new(), "");
    let image = server.sandbox.layout.image("app", &[&debian(&[("a\u{1b}[2J", "1")]).gzip()], json!({}));
    let unlisted = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let host = unlisted.local_addr().unwrap();
    server.remote(&["scan", &format!("{host}/app")]).refuses(&format!("--allow-registry {host}"));
    server.remote(&["scan", "dir:layout"]).refuses("with no --server");
    server.remote(&["policy", "show"]).refuses("works on a data directory");
    server.remote(&["score", "show", "abc"]).refuses("no finished scan matches");
    server.remote(&["feeds", "import", "layout"]).refuses("is a directory");
    server.remote(&["score", "list", "--tenant", "other"]).refuses("for the tenant default");
    server.remote(&["score", "list", "--server", "127.0.0.1"]).refuses("not a URL");
    server.remote(&["scan", &image, "--fail-on", "high"]).exits(3);
    let table = server.remote(&["fleet", "find", "a\u{1b}[2J"]).ok().stdout;
    assert!(table.contains("a\\u{1b}[2J"), "{table}");
    assert!(!table.contains('\u{1b}'), "{table}");

    let file = server.sandbox.write("token", format!("\u{feff}{}\r\n", std::mem::take(&mut server.token)));
    server.remote(&["score", "list"]).refuses("needs a token");
    server.remote(&["score", "list", "--token-file", &file]).ok();
    server.process.child.kill().unwrap();
    server.process.child.wait().unwrap();
    server.remote(&["score", "list", "--token-file", &file]).refuses("cannot reach the server");
}
