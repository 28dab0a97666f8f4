//! What an earlier release stored still opens, replays and rescores.

use crate::harness::*;

#[test]
fn each_release_s_data_directory_replays_and_takes_new_feeds() {
    let archives: Vec<_> =
        std::fs::read_dir(repository().join("tests/releases")).unwrap().map(|entry| entry.unwrap().path()).collect();
    let archives: Vec<_> = archives.iter().filter(|path| path.extension().is_some_and(|kind| kind == "gz")).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let desk = Desk::new();
        tool("tar", &["-xzf", &text(archive), "-C", &text(desk.path(""))]);
        let stored: serde_json::Value =
            serde_json::from_slice(&std::fs::read(desk.path("list.json")).unwrap()).unwrap();
        let (scan, revisions) = (string(&stored[0]["scanId"]), stored[0]["revision"].as_i64().unwrap());
        assert_eq!(desk.json(&["score", "show", scan])["proofRoot"], stored[0]["proofRoot"]);

        desk.run(&["score", "replay", "--from", "0"]).ok();
        desk.run(&["feeds", "import", &desk.write("epss", epss(31, &[("CVE-2001-0001", "0.99")]))]).ok();
        assert_eq!(find(&desk.json(&["score", "show", scan])["findings"], "id", "CVE-2001-0001")["epss"], 0.99);
        for revision in 1..=revisions + 1 {
            desk.run(&["score", "replay", scan, "--revision", &revision.to_string()]).ok();
        }
        desk.run(&["proof", "verify", "bundle.zip", "--key", "key.pem"]).ok();
        desk.run(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem"]).ok();
        desk.run(&["sink", "ndjson", "lake"]).ok();
        let added = std::fs::read_to_string(desk.path("lake/revisions/part-00000001.ndjson")).unwrap();
        assert_eq!(added.lines().count(), 1, "the sink goes on from its place");

        let scans = desk.json(&["score", "list"]);
        desk.run(&["topology", "rebuild"]).ok();
        assert_eq!(desk.json(&["score", "list"]), scans);
    }
}
