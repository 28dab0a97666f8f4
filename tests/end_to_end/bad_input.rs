//! Bad input gives one clear message and exit 2, and the data directory stays usable.

use crate::harness::*;
use proofline_schemas::Digest;
use serde_json::json;

#[test]
fn a_broken_image_is_refused_before_and_after_its_whole_twin_was_scanned() {
    let mut desk = Desk::with_samples();
    let layer = debian(&[("libgreet", "2.1-3")]).file("noise", Dice(1).bytes(5000)).gzip();
    let image = desk.layout.image("app", &[&layer], json!({}));
    let path = desk.layout.blob_path(Digest::of(&layer));
    let mut changed = layer.clone();
    changed[2500] ^= 1;
    for _ in 0..2 {
        for (bytes, cause) in [(&layer[..100], "is truncated"), (&changed[..], "does not match its digest")] {
            std::fs::write(&path, bytes).unwrap();
            desk.run(&["scan", &image]).refuses(cause);
        }
        std::fs::write(&path, &layer).unwrap();
        assert_eq!(items(&desk.scan(&image)["findings"]).len(), 2);
    }
    assert_eq!(desk.json(&["dead-letters", "list"]), json!([]));
}

#[test]
fn a_wrong_path_names_itself() {
    let desk = Desk::new();
    for image in ["oci:nowhere:tag", "dir:nowhere", "./nowhere.tar"] {
        desk.run(&["scan", image]).refuses("nowhere");
    }
    desk.run(&["feeds", "import", "nowhere.zip"]).refuses("nowhere.zip");
    desk.run(&["scan", &desk.write("notes.txt", "not an image")]).refuses("notes.txt");
    desk.run(&["score", "list", "--data", &desk.write("file", "")]).refuses("as the data directory");
}

#[test]
fn a_damaged_feed_changes_nothing() {
    let desk = Desk::with_samples();
    let before = desk.json(&["feeds", "list"]);
    let (whole, packed) = (
        desk.write("whole.csv", epss(1, &[("CVE-2001-0001", "0.1")])),
        proofline_image::testing::gzip(epss(2, &[]).as_bytes()),
    );
    for (name, bytes) in [("cut.gz", &packed[..packed.len() - 9]), ("empty.json", b""), ("cut.zip", b"PK\x03\x04cut")] {
        desk.run(&["feeds", "import", &whole, &desk.write(name, bytes)]).refuses(name);
    }
    assert_eq!(desk.json(&["feeds", "list"]), before);
}

#[test]
fn a_damaged_blob_is_named_and_the_remedy_works() {
    let mut desk = Desk::with_samples();
    let image = desk.numbered_image(1);
    let report = desk.scan(&image);
    let nodes = desk.json(&["score", "explain", &image])["nodes"].clone();
    let damage = |node| std::fs::write(desk.blob(string(&find(&nodes, "id", node)["evidenceRefs"][0])), "x").unwrap();

    damage("in:graph");
    desk.run(&["score", "show", &image]).refuses("scan the image again");
    assert_eq!(desk.scan(&image), report);

    damage("in:feeds");
    desk.run(&["scan", &image]).refuses("import the feed osv/Debian again");
    desk.import_samples();
    assert_eq!(items(&desk.json(&["dead-letters", "retry"])).len(), 1);
    assert_eq!((items(&desk.json(&["score", "list"])).len(), desk.json(&["dead-letters", "list"])), (2, json!([])));
}

#[test]
fn a_config_file_is_read_as_people_save_it_and_a_mistake_has_its_line() {
    let desk = Desk::new();
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let config = desk.write("config.toml", utf16("\r\nsigning_key = 'own.pem'\r\n"));
    desk.run(&["keys", "generate", "--config", &config]).ok();
    assert!(desk.path("own.pem").exists());
    desk.write("config.toml", "[retry]\nattempt = 3\n");
    desk.run(&["score", "list", "--config", &config]).refuses("config.toml:2: unknown field `attempt`");
}

#[test]
fn a_word_of_another_scanner_is_answered_with_ours_and_no_word_with_help() {
    let desk = Desk::new();
    desk.run(&["image", "app.tar"]).refuses("use `proofline scan IMAGE`");
    desk.run(&["scan", "app.tar", "--severity=HIGH"]).refuses("use `--fail-on high`");
    assert!(desk.run(&["scan", "app.tar", "--severe"]).exits(2).stderr.contains("unexpected argument '--severe'"));
    assert!(desk.run(&[]).exits(2).stderr.contains("Examples:\n  proofline scan"));
}
