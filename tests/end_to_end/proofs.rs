//! Proof roots, signatures, revisions and replay.

use crate::harness::*;
use serde_json::json;
use std::os::unix::fs::PermissionsExt;

#[test]
fn the_root_is_the_same_whatever_the_key_threads_or_place_of_the_image() {
    let first = Sandbox::with_samples();
    let mut second = Sandbox::new();
    let image = first.sample_image();
    second.environment.push(("RAYON_NUM_THREADS", "1".into()));
    second.run(&["keys", "generate", "--algorithm", "p256"]).ok();
    second.import_samples();
    tool("tar", &["-C", &image, "-czf", &text(second.path("moved")), "."]);
    let root = first.scan(&image)["proofRoot"].clone();
    assert_eq!(second.scan("moved")["proofRoot"], root);
    for other in [["--seed", "7"], ["--clock", "2030-01-01"]] {
        assert_ne!(first.json(&[&["scan", &image, "--deterministic"], &other[..]].concat())["proofRoot"], root);
    }
}

#[test]
fn independent_libraries_verify_the_envelopes_and_every_hash() {
    let sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    let root = sandbox.scan(&image)["proofRoot"].clone();
    assert_eq!(sandbox.path("data/keys/signing.pem").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    sandbox.run(&["keys", "public", "--output", "key.pem"]).ok();
    sandbox.run(&["score", "explain", &image, "--format", "json", "--output", "explained.json"]).ok();
    let checked = oracle("check_proof.py", &[&text(sandbox.path("explained.json")), &text(sandbox.path("key.pem"))]);
    assert_eq!(checked.trim(), root);
}

#[test]
fn replay_names_the_node_whose_stored_input_was_changed() {
    let sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    sandbox.scan(&image);
    assert_eq!(sandbox.json(&["score", "replay", &image])["matches"], true);

    let explained = sandbox.json(&["score", "explain", &image]);
    let mut tried = Vec::new();
    for node in items(&explained["nodes"]) {
        let blobs = items(&node["evidenceRefs"]).iter().map(string).filter(|reference| reference.contains("blake3:"));
        for path in blobs.map(|reference| sandbox.blob(reference)).filter(|path| path.exists()) {
            let original = std::fs::read(&path).unwrap();
            std::fs::write(&path, [&original[..], b" "].concat()).unwrap();
            let outcome = sandbox.run(&["score", "replay", &image, "--format", "json"]).exits(1).json();
            assert!(column(&outcome["mismatches"], "node").contains(&string(&node["id"])), "{outcome}");
            std::fs::write(&path, original).unwrap();
            tried.push(string(&node["actor"]));
        }
    }
    tried.sort();
    tried.dedup();
    assert_eq!(tried, ["entropy", "extract", "graph", "score"]);
}

#[test]
fn a_new_feed_rescores_only_what_it_touches_and_old_revisions_still_replay() {
    let mut sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("osv")).unwrap();
    for (id, name) in [("CVE-2001-0001", "alpha"), ("CVE-2001-0002", "beta")] {
        sandbox.write(&format!("osv/{id}.json"), advisory(id, name).to_string());
    }
    sandbox.run(&["feeds", "import", "osv", &sandbox.write("day1", epss(1, &[("CVE-2001-0001", "0.41")]))]).ok();
    let touched = sandbox.layout.image("alpha", &[&debian(&[("alpha", "1")]).gzip()], json!({}));
    let spared = sandbox.layout.image("beta", &[&debian(&[("beta", "1")]).gzip()], json!({}));
    let before = sandbox.scan(&touched);
    sandbox.scan(&spared);

    std::fs::remove_dir_all(sandbox.path("layout")).unwrap();
    std::fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
    sandbox.run(&["feeds", "import", &sandbox.write("day2", epss(2, &[("CVE-2001-0001", "0.58")]))]).ok();
    let after = sandbox.json(&["score", "show", &touched]);
    // 0.55 × 0.75 + 0.08, and a quarter of EPSS.
    assert_eq!(before["findings"][0]["score"], json!(0.595));
    assert_eq!(after["findings"][0]["score"], json!(0.6375));
    assert_eq!(after["revision"], json!(2));
    assert_eq!(sandbox.json(&["score", "show", &spared])["revision"], 1);
    assert_eq!(sandbox.json(&["score", "show", &touched, "--revision", "1"]), before);
    for revision in ["1", "2"] {
        sandbox.run(&["score", "replay", &touched, "--revision", revision]).ok();
    }
}
