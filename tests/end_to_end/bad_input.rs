//! Bad input gives one clear message and exit 2, and the data directory stays usable.

use crate::harness::*;
use proofline_schemas::Digest;
use serde_json::json;

#[test]
fn a_broken_image_is_refused_before_and_after_its_whole_twin_was_scanned() {
    let mut sandbox = Sandbox::with_samples();
    let layer = debian(&[("libgreet", "2.1-3")]).file("noise", Rng::new(1).bytes(5000)).gzip();
    let image = sandbox.layout.image("app", &[&layer], json!({}));
    let path = sandbox.layout.blob_path(Digest::of(&layer));
    let mut changed = layer.clone();
    changed[2500] ^= 1;
    for _ in 0..2 {
        for (bytes, cause) in [(&layer[..100], "is truncated"), (&changed[..], "does not match its digest")] {
            std::fs::write(&path, bytes).unwrap();
            sandbox.run(&["scan", &image]).refuses(cause);
        }
        std::fs::write(&path, &layer).unwrap();
        assert_eq!(items(&sandbox.scan(&image)["findings"]).len(), 2);
    }
    assert_eq!(sandbox.json(&["dead-letters", "list"]), json!([]));
}

#[test]
fn a_wrong_path_names_itself() {
    let sandbox = Sandbox::new();
    for image in ["oci:nowhere:tag", "dir:nowhere", "./nowhere.tar"] {
        sandbox.run(&["scan", image]).refuses("nowhere");
    }
    sandbox.run(&["feeds", "import", "nowhere.zip"]).refuses("nowhere.zip");
    sandbox.run(&["scan", &sandbox.write("notes.txt", "not an image")]).refuses("notes.txt");
    sandbox.run(&["score", "list", "--data", &sandbox.write("file", "")]).refuses("as the data directory");
}

#[test]
fn a_damaged_feed_changes_nothing() {
    let sandbox = Sandbox::with_samples();
    let before = sandbox.json(&["feeds", "list"]);
    let whole = sandbox.write("whole.csv", epss(1, &[("CVE-2001-0001", "0.1")]));
    let packed = proofline_image::testing::gzip(epss(2, &[]).as_bytes());
    for (name, bytes) in [("cut.gz", &packed[..packed.len() - 9]), ("empty.json", b""), ("cut.zip", b"PK\x03\x04cut")] {
        sandbox.run(&["feeds", "import", &whole, &sandbox.write(name, bytes)]).refuses(name);
    }
    assert_eq!(sandbox.json(&["feeds", "list"]), before);
}

#[test]
fn a_damaged_blob_is_named_and_the_remedy_works() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    let report = sandbox.scan(&image);
    let nodes = sandbox.json(&["score", "explain", &image])["nodes"].clone();
    let damage = |node: &str| {
        let reference = string(&find(&nodes, "id", node)["evidenceRefs"][0]);
        std::fs::write(sandbox.blob(reference), "x").unwrap();
    };

    damage("in:graph");
    sandbox.run(&["score", "show", &image]).refuses("scan the image again");
    assert_eq!(sandbox.scan(&image), report);

    damage("in:feeds");
    sandbox.run(&["scan", &image]).refuses("import the feed osv/Debian again");
    sandbox.import_samples();
    assert_eq!(items(&sandbox.json(&["dead-letters", "retry"])).len(), 1);
    assert_eq!(items(&sandbox.json(&["score", "list"])).len(), 2);
    assert_eq!(sandbox.json(&["dead-letters", "list"]), json!([]));
}

#[test]
fn a_config_file_is_read_as_people_save_it_and_a_mistake_has_its_line() {
    let sandbox = Sandbox::new();
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let config = sandbox.write("config.toml", utf16("\r\nsigning_key = 'own.pem'\r\n"));
    sandbox.run(&["keys", "generate", "--config", &config]).ok();
    assert!(sandbox.path("own.pem").exists());
    sandbox.write("config.toml", "[retry]\nattempt = 3\n");
    sandbox.run(&["score", "list", "--config", &config]).refuses("config.toml:2: unknown field `attempt`");
}

#[test]
fn a_word_of_another_scanner_is_answered_with_ours_and_no_word_with_help() {
    let sandbox = Sandbox::new();
    sandbox.run(&["image", "app.tar"]).refuses("use `proofline scan IMAGE`");
    sandbox.run(&["scan", "app.tar", "--severity=HIGH"]).refuses("use `--fail-on high`");
    assert!(sandbox.run(&["scan", "app.tar", "--severe"]).exits(2).stderr.contains("unexpected argument '--severe'"));
    assert!(sandbox.run(&[]).exits(2).stderr.contains("Examples:\n  proofline scan"));
}
