//! What the routes answer, beside what the commands print for the same data directory while the server runs.

use super::server::*;
use crate::harness::*;
use proofline_schemas::Digest;
use serde_json::{Value, json};

#[test]
fn lists_follow_the_commands_that_share_the_data_directory_and_come_in_pages() {
    let mut server = TestServer::start(Sandbox::with_samples(), "");
    assert_eq!(server.get("scans"), json!({"items": [], "total": 0, "next": null}));
    for number in 0..5 {
        let image = server.sandbox.numbered_image(number);
        server.sandbox.scan(&image);
    }
    let agrees = |server: &TestServer| {
        let pairs = [
            ("fleet/find?name=LIBGREET", &["fleet", "find", "libgreet"][..]),
            ("fleet/find?name=sample-0001", &["fleet", "find", "SAMPLE-0001"]),
            ("fleet/upgrades?scans=true", &["fleet", "upgrades"]),
            ("unknowns?sort=score&limit=1000", &["unknowns", "list"]),
        ];
        for (path, command) in pairs {
            let expected = server.sandbox.json(command);
            assert!(!items(&expected).is_empty(), "{path}");
            eventually(path, 60, || {
                let response = send(server.request("GET", path));
                if response.status == 503 {
                    return None;
                }
                (response.json()["items"] == expected).then_some(())
            });
        }
        let pages = [0, 2, 4].map(|offset| server.get(&format!("scans?limit=2&offset={offset}")));
        assert_eq!(json!(pages.each_ref().map(|page| &page["next"])), json!([2, 4, null]));
        let listed: Vec<_> = pages.iter().flat_map(|page| column(&page["items"], "proofRoot")).collect();
        assert_eq!(listed, column(&server.sandbox.json(&["score", "list"]), "proofRoot"));
    };
    agrees(&server);
    let before = server.wait_for_fleet(5);
    let holder = server.get("fleet/find?name=SAMPLE-0001")["items"][0].take();
    let breakdown = format!("scans/{}/proofs/{}", string(&holder["scanId"]), string(&holder["findings"][0]["key"]));
    let first_breakdown = server.get(&breakdown);
    let mut worse = advisory("SAMPLE-0001", "libgreet");
    worse["modified"] = "2030-01-01T00:00:00Z".into();
    worse["affected"][0]["ranges"][0]["events"] = json!([{"introduced": "0"}, {"fixed": "9"}]);
    let worse = server.sandbox.write("new.json", worse.to_string());
    server.sandbox.run(&["feeds", "import", &worse, "--accept-loss"]).ok();
    agrees(&server);
    server.restart();
    agrees(&server);
    assert_eq!(server.get(&format!("{breakdown}?revision=1")), first_breakdown);
    assert_eq!(server.get(&breakdown)[0]["finding"]["fixedVersion"], "9");

    let now = server.wait_for_fleet(5);
    let changes = server.get("fleet/changes?since=2000-01-01");
    for change in items(&changes["items"]) {
        let old = find(&before, "scanId", string(&change["scanId"]));
        let new = find(&now, "scanId", string(&change["scanId"]));
        assert_eq!(change["scoreBefore"], old["score"]);
        assert_eq!(change["score"], new["score"]);
        assert_eq!(json!([old["score"], new["score"]]), new["trend"]);
    }
    assert_eq!(changes["total"], json!(5));
    assert_eq!(server.get("fleet/changes?since=2999-01-01")["total"], json!(0));
    let overview = server.get("fleet");
    let sum = |pointer| items(&now).iter().map(|scan| scan.pointer(pointer).unwrap().as_f64().unwrap()).sum::<f64>();
    assert_eq!(overview["openFindings"].as_f64(), Some(sum("/findings/open")));
    let mean_score = items(&overview["trend"]).last().unwrap()["meanScore"].as_f64().unwrap();
    assert!((mean_score - sum("/score") / 5.0).abs() < 1e-6, "{overview}");
    assert_eq!(server.get("scans?q=IMAGE-3")["total"], 1);
    for (query, cause) in [
        ("limit=0", "limit must be"),
        ("limit=1001", "limit must be"),
        ("offset=-1", "offset"),
        ("verdict=good", "one of: pass"),
    ] {
        send(server.request("GET", &format!("scans?{query}"))).refuses(400, cause);
    }
}

#[test]
fn a_submission_is_idempotent_and_its_progress_is_streamed() {
    let server = TestServer::start(Sandbox::with_samples(), "");
    let image = server.sandbox.sample_image();
    let elsewhere = Sandbox::with_samples();
    let body = json!({"upload": server.upload(&image), "imageRef": "greeter:1"});
    let submit = |key: &str| {
        let request = server.request("POST", "/scan?deterministic=true&seed=7&emitProofs=true");
        send(request.header("Idempotency-Key", key).body(body.to_string()))
    };
    let first = submit("one");
    assert_eq!(first.status, 202);
    let first = first.json();
    let stream = send(server.request("GET", &format!("requests/{}/events", string(&first["requestId"])))).ok();
    assert_eq!(stream.header("content-type"), "text/event-stream");
    let last: Value = serde_json::from_str(stream.text().trim_end().rsplit("data: ").next().unwrap()).unwrap();
    assert_eq!(last["status"], "succeeded");
    assert_eq!(last["revision"], json!(1));
    assert_eq!(last["progress"]["layers"], json!(2));

    assert_eq!(submit("one").json(), last);
    submit("two").refuses(404, "until it is used");
    let scan = server.get("scans/greeter:1");
    let expected = elsewhere.json(&["scan", &image, "--deterministic", "--seed", "7"]);
    assert_eq!(scan["status"], "succeeded");
    assert_eq!(scan["proofRoot"], expected["proofRoot"]);
    assert_eq!(scan["reasons"], expected["reasons"]);
    for artifact in items(&scan["artifacts"]) {
        send(server.request("GET", string(&artifact["url"]))).ok();
    }

    server.post_bytes("scans", "{").refuses(400, "not JSON");
    server.post("scans", json!({})).refuses(422, "name the image");
    server.post("scans", json!({"image": "nginx"})).refuses(422, "unknown field `image`");
    server.post("scans", json!({"upload": server.upload(&image), "vex": ["{}"]})).refuses(422, "vex[0] is not OpenVEX");
    server.post_bytes("feeds/import", "<html>").refuses(422, "the file");
    send(server.request("GET", &format!("requests/{}", "0".repeat(32)))).refuses(404, "no request");
    send(server.request("PUT", "scans")).refuses(405, "method");
    send(server.request("GET", "nothing")).refuses(404, "openapi.json");
}

#[test]
fn reports_proofs_and_exports_equal_the_commands_own() {
    let (server, names) = populated_server();
    let sandbox = &server.sandbox;
    let scan = string(&names["id"]);
    let of_scan = |path: &str| server.get(&format!("scans/{scan}/{path}"));
    let report = sandbox.json(&["score", "show", scan]);
    assert_eq!(of_scan("report"), report);
    assert_eq!(of_scan("findings")["items"], report["findings"]);
    assert_eq!(of_scan("components")["items"], report["components"]);
    assert_eq!(of_scan("ruby-packages")["packages"], json!([]));
    let reachable: Vec<_> =
        items(&report["findings"]).iter().filter(|finding| finding["reachability"] == "reachable").collect();
    assert_eq!(of_scan("findings?reachability=reachable")["items"], json!(reachable));
    assert_eq!(
        of_scan(&format!("proofs/{}", string(&reachable[0]["key"]))),
        sandbox.json(&["score", "explain", scan, string(&reachable[0]["id"])])
    );
    assert_eq!(server.get(&format!("/scan/{scan}/manifest")), sandbox.json(&["score", "explain", scan])["manifest"]);
    assert_eq!(server.post("/score/replay", json!({"scanId": scan})).json(), sandbox.json(&["score", "replay", scan]));
    let attestation = of_scan("attestation");
    assert_eq!(attestation["verified"], json!(true));
    assert_eq!(attestation["isOwnKey"], json!(true));
    send(server.request("GET", &format!("scans/{scan}/report?revision=9"))).refuses(404, "revisions 1 to 1");

    let entropy = of_scan("entropy");
    let request = server.request("GET", &format!("/api/v1/scans/{scan}/entropy"));
    let lines = send(request.header("Accept", "application/x-ndjson")).ok().text();
    let lines: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines[0], report["entropy"]);
    assert_eq!(entropy["summary"], report["entropy"]);
    let files: usize = items(&entropy["reports"]).iter().map(|layer| items(&layer["files"]).len()).sum();
    assert_eq!(lines.len(), 1 + files);

    let sbom_path = format!("sboms/{}?format=spdx-json&view=usage", string(&names["imageDigest"]));
    let sbom = send(server.request("GET", &sbom_path)).ok();
    assert_eq!(sbom.text(), sandbox.run(&["score", "show", scan, "--format", "spdx", "--view", "usage"]).ok().stdout);
    let asked = json!({"imageDigest": names["imageDigest"], "format": "spdx-json", "view": "usage", "attest": true});
    let stored = server.post("exports", asked.clone()).json();
    let again = server.post("exports", asked).json();
    let place = format!("catalog/artifacts/{}", string(&stored["artifactId"]));
    assert_eq!(again, stored);
    assert_eq!(server.get(&place), stored);
    assert_eq!(send(server.request("GET", &format!("{place}/content"))).ok().bytes, sbom.bytes);
    let pem = send(server.request("GET", "keys/public")).ok().text();
    let key = proofline_proof::keys::PublicKey::all_in_pem(&pem).remove(0);
    let envelope = serde_json::from_value(stored["attestation"].clone()).unwrap();
    let statement: Value =
        serde_json::from_slice(proofline_proof::dsse::verify(&envelope, "application/vnd.in-toto+json", &key).unwrap())
            .unwrap();
    assert_eq!(statement["subject"][0]["digest"]["sha256"], json!(Digest::of(&sbom.bytes).hex()));
    assert_eq!(statement["predicate"]["proofRoot"], report["proofRoot"]);

    let first_policy = of_scan("manifest")["policyHash"].take();
    sandbox.run(&["policy", "set", &sandbox.write("policy.yaml", "verdict: {warn: 0.1}")]).ok();
    let signed = |policy: Value| server.post("reports", json!({"imageDigest": scan, "policyRevision": policy}));
    assert_eq!(signed(Value::Null).json()["revision"], 2);
    assert_eq!(signed(first_policy).json()["revision"], 1);
    signed(report["proofRoot"].clone()).refuses(409, "under that policy");
    assert_eq!(of_scan("findings?revision=1")["items"], report["findings"]);
}

#[test]
fn a_graph_can_be_walked_and_a_corpus_measured() {
    let (server, names) = populated_server();
    let graph = format!("/api/binary/graphs/{}", string(&names["hash"]));
    let scan = string(&names["id"]);
    let whole = server.get(&format!("{graph}/content"));
    let around = server.get(&format!("{graph}/around?depth=2"));
    assert_eq!(around["focus"]["display"], "main");
    let out_of_main: Vec<_> = items(&whole["edges"]).iter().filter(|edge| edge["from"] == names["symbolId"]).collect();
    let edges = server.get(&format!("{graph}/edges?from={}", string(&names["symbolId"])));
    assert!(!out_of_main.is_empty());
    assert_eq!(edges["total"], out_of_main.len());
    assert!(around["focus"]["callees"] == edges["total"]);
    assert!(out_of_main.iter().all(|edge| items(&around["edges"]).contains(edge)), "{around}");
    assert_eq!(server.get(&format!("/api/binary/symbols/{}", string(&names["symbolId"]))), around["focus"]);
    assert_eq!(server.get(&format!("{graph}/symbols?q=MAIN"))["items"][0]["id"], names["symbolId"]);

    let envelope = server.get(&graph)["envelope"].take();
    let changed = whole.to_string().replace(r#""display":"main""#, r#""display":"harmless""#);
    for (content, verified) in [(whole.to_string(), true), (changed, false)] {
        let upload = server.post_bytes("uploads", content).json()["uploadId"].take();
        let checked = server.post("/api/binary/verify", json!({"graph": upload, "dsse": envelope})).json();
        assert_eq!(checked["verified"], verified);
    }
    server.post_bytes("/api/binary/graphs", "#!/bin/sh").refuses(422, "cannot build a graph of the file");

    let corpus = json!({
        "cases": [
            {"scan": scan, "sink": "main", "reachable": true},
            {"scan": scan, "sink": "main", "reachable": false},
            {"scan": scan, "sink": "<b>", "reachable": true},
            {"scan": scan, "sink": "absent", "reachable": true},
        ],
        "baseline": {"precision": 0.9, "replay": 1},
    });
    let measures = server.post("/bench/run", corpus.clone()).json();
    assert_eq!(measures["rates"], json!({"precision": 0.5, "recall": 0.333333, "replay": 1.0}));
    assert_eq!(measures["regressions"], json!(["precision"]));
    let page =
        send(server.request("POST", "bench/run").header("Accept", "text/html").body(corpus.to_string())).ok().text();
    assert!(page.contains("precision: 0.5, a regression"), "{page}");
    assert!(page.contains("&lt;b&gt;"), "{page}");
}

#[test]
fn on_kafka_it_answers_for_the_workers() {
    let mut deployment = crate::kafka::Deployment::new();
    let _worker = deployment.worker("all", &["all"], "data").ready();
    deployment.sandbox.import_samples();
    let images = [1, 2].map(|number| deployment.sandbox.numbered_image(number));
    deployment.sandbox.environment.push(("PROOFLINE_SIGNING_KEY", "absent.pem".into()));
    let server = TestServer::start(deployment.sandbox, "");
    let report = server.remote(&["scan", &images[0], "--format", "json"]).ok().json();
    assert_eq!(report, server.sandbox.json(&["score", "show", &images[0]]));
    server.sandbox.scan(&images[1]);
    eventually("the index", 120, || (server.get("fleet/find?name=libgreet")["total"] == 2).then_some(()));

    // It has no private key, so the ledger's worker signs for it.
    let stored = server.post("reports", json!({"imageDigest": report["imageDigest"]})).json();
    let key = proofline_proof::keys::SigningKey::load(&server.sandbox.path("signing.pem")).unwrap().public();
    let envelope = serde_json::from_value(stored["attestation"].clone()).unwrap();
    assert!(proofline_proof::dsse::verify(&envelope, "application/vnd.in-toto+json", &key).is_some());
}

#[test]
fn old_exports_and_audit_files_are_dropped_only_where_that_is_asked_for() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    sandbox.scan(&image);
    let mut server = TestServer::start(sandbox, "");
    let export = |format: &str| {
        let stored = server.post("exports", json!({"imageDigest": image, "format": format})).json();
        string(&stored["artifactId"])["sha256:".len()..].to_owned()
    };
    let old = export("spdx3");
    let new = export("sarif");
    let audit = server.sandbox.write("data/serve/audit/2020-01-01.ndjson", "");
    let content = text(server.sandbox.path(&format!("data/serve/artifacts/tenant-default/{old}")));
    let aged = [audit, format!("{content}.json"), content];
    for file in &aged {
        tool("touch", &["-d", "3 days ago", file]);
    }
    let status = |server: &TestServer, id: &str| {
        send(server.request("GET", &format!("catalog/artifacts/sha256:{id}/content"))).status
    };
    server.restart();
    server.restart();
    assert_eq!(status(&server, &old), 200);
    assert!(server.sandbox.path(&aged[0]).exists());

    let config = std::fs::read_to_string(server.sandbox.path("config.toml")).unwrap();
    server.sandbox.write("config.toml", config + "drop_audit_after = '2d'\ndrop_exports_after = '2d'");
    server.restart();
    eventually("the old files to go", 60, || aged.iter().all(|file| !server.sandbox.path(file).exists()).then_some(()));
    assert_eq!(status(&server, &old), 404);
    assert_eq!(status(&server, &new), 200);
    assert!(server.get("audit")["total"].as_u64() >= Some(5));
}

#[test]
fn the_history_that_the_server_prepares_step_by_step_is_the_one_that_the_log_gives() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    let server = TestServer::start(sandbox, "");
    let flaw = server.sandbox.write("flaw.json", advisory("CVE-2001-0001", "libattic").to_string());
    let scan = string(&server.sandbox.scan(&image)["scanId"]).to_owned();
    server.wait_for_fleet(1);
    let days = [(1, "0.41"), (2, "0.58")]
        .map(|(day, score)| server.sandbox.write(score, epss(day, &[("CVE-2001-0001", score)])));
    for (revisions, feed) in (1..).zip([None, Some(&flaw), Some(&days[0]), Some(&days[1])]) {
        if let Some(feed) = feed {
            server.sandbox.run(&["feeds", "import", feed, "--accept-loss"]).ok();
        }
        eventually("the index", 60, || {
            (items(&server.get("scans")["items"][0]["trend"]).len() == revisions).then_some(())
        });
    }
    let prepared = server.get(&format!("scans/{scan}/history"));
    assert!(prepared[3]["changes"].to_string().contains("EPSS rose from 0.41 to 0.58"), "{prepared}");
    std::fs::remove_dir_all(server.sandbox.path("data/blobs/memo")).unwrap();
    assert_eq!(server.get(&format!("scans/{scan}/history")), prepared);
}

#[cfg(feature = "shared-data")]
#[test]
fn a_search_finds_every_package_of_a_real_image_with_just_its_own_findings() {
    use crate::real_images::{import_real_feeds, real_image};
    let sandbox = Sandbox::new();
    import_real_feeds(&sandbox);
    let report = sandbox.scan(&real_image("base"));
    let server = TestServer::start(sandbox, "");
    server.wait_until_searchable(120);
    let mut found = 0;
    for component in items(&report["components"]) {
        let own: Vec<_> =
            items(&report["findings"]).iter().filter(|finding| finding["component"] == component["id"]).collect();
        let page = server.get(&search_for(string(&component["name"])));
        let is_component =
            |found: &&Value| found["package"] == component["name"] && found["version"] == component["version"];
        let listed = items(&page["items"]).iter().find(is_component).unwrap();
        assert_eq!(listed["findings"], json!(own), "{}", component["id"]);
        found += own.len();
    }
    assert!(found > 50);
    assert_eq!(found, items(&report["findings"]).len());
}
