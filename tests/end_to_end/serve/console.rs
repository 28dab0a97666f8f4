//! The console in headless Chromium. The steps are in `app/console/tests`.

use super::server::*;
use super::watching::{push, registry};
use crate::harness::servers::free_address;
use crate::harness::*;
use crate::real_images::{import_real_feeds, real_image, shared};
use serde_json::{Value, json};

fn browse(script: &str, server: &TestServer, mut given: Value) {
    let console = repository().join("app/console");
    given["tools"] = tool(console.join("tools"), &[]).trim().into();
    given["url"] = server.url.clone().into();
    given["link"] = server.link().into();
    print!("{}", tool("node", &[&text(console.join("tests").join(script)), &given.to_string()]));
}

#[test]
fn a_user_signs_in_scans_nginx_replays_a_finding_and_sees_it_change_after_a_feed_import() {
    let host = free_address();
    let sandbox = Sandbox::new();
    import_real_feeds(&sandbox);
    let names = ["nginx", "curl"];
    let _registry = registry(&sandbox, &host, &[]);
    let images: Vec<_> = names.iter().map(|name| format!("{host}/team/{name}:1")).collect();
    for (name, image) in names.iter().zip(&images) {
        push(&real_image(name), image);
    }
    let server = TestServer::start(sandbox, &format!("registries = ['{host}/team']"));
    let feeds = ["epss/epss_scores-2025-04-22.csv.gz", "kev/known_exploited_vulnerabilities-2026.08.07.json"];
    let feeds = feeds.map(|feed| shared(&format!("feeds/{feed}")));
    let given = json!({"nginx": images[0], "others": images[1..], "feeds": feeds, "moved": "CVE-2023-31484"});
    browse("journey.js", &server, given);
}

#[test]
fn text_from_images_and_advisories_stays_text_in_the_console_and_in_a_saved_page() {
    const MARKUP: &str = "</script><img/src=x/onerror=alert(1)><!--\"'&amp;";
    let server = TestServer::start(Sandbox::new(), "");
    let mut sandbox = Sandbox::with_samples();
    let mut record = advisory("CVE-2001-0001", MARKUP);
    record["summary"] = format!("{MARKUP} \u{202e}reversed").into();
    let feed = text(sandbox.path("feed.zip"));
    let files =
        [sandbox.write("record.json", record.to_string()), text(repository().join("fixtures/sample/advisories"))];
    tool("python3", &["-m", "zipfile", "-c", &feed, &files[0], &files[1]]);
    server.remote(&["feeds", "import", &feed]).ok();
    let layer =
        debian(&[(MARKUP, "1"), ("libgreet", "2.1-1")]).file(&format!("bin/{MARKUP}"), Rng::new(1).bytes(1 << 15));
    sandbox.layout.image("app", &[&layer.gzip()], json!({"Entrypoint": [format!("/absent/{MARKUP}")]}));
    let name = format!("{MARKUP}\u{202e}\r\nSet-Cookie: a=b");
    let upload = server.upload(&text(sandbox.path("layout")));
    let submitted = server.post("scans", json!({"upload": upload, "imageRef": name})).json();
    let scan = server.outcome(&submitted);

    let page = send(server.request("GET", &format!("sboms/{}?format=html", string(&scan["scanId"])))).ok();
    assert_eq!(
        page.header("content-disposition"),
        "attachment; filename=\"onerror_alert_1____--___amp____Set-Cookie__a_b.html\""
    );
    let saved = text(sandbox.path("saved.html"));
    let reachable = text(sandbox.path("reachable.html"));
    server.remote(&["score", "show", string(&scan["scanId"]), "--format", "html", "--output", &saved]).ok();
    assert_eq!(std::fs::read(&saved).unwrap(), page.bytes);
    sandbox.run(&["scan", &sandbox.sample_image(), "--format", "html", "--output", &reachable]).ok();
    let epss = epss(1, &[("CVE-2001-0001", "0.5")]);
    browse("hostile.js", &server, json!({"markup": MARKUP, "saved": saved, "reachable": reachable, "epss": epss}));
}
