//! What a scan reports, and what its gates do.

use crate::harness::*;
use proofline_image::testing::Layer;
use serde_json::json;

#[test]
fn the_sample_image_gets_ranked_findings_with_their_classes() {
    let sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    let report = sandbox.scan(&image);
    let finding = |id| find(&report["findings"], "id", id);
    assert_eq!(items(&report["findings"]).len(), 4, "the fifth advisory was fixed before the installed version");
    // 0.55 × 9.8 / 10, and nothing for code that is not loaded.
    let attic = finding("SAMPLE-0002");
    assert_eq!(attic["score"], json!(0.539));
    assert_eq!(string(&attic["reachabilityReason"]), "not-loaded");
    assert_eq!(string(&attic["fixedVersion"]), "1:0.9-1");
    // 0.55 × 5.5 / 10 + 0.08.
    assert_eq!(finding("SAMPLE-0003")["score"], json!(0.3825));
    assert_eq!(string(&finding("SAMPLE-0003")["reachability"]), "unknown");
    assert_eq!(finding("SAMPLE-0004")["status"], "suppressed");

    let component = |name| find(&report["components"], "name", name);
    assert_eq!(component("libgreet")["usedByEntrypoint"], json!(true));
    assert_eq!(component("libattic")["usedByEntrypoint"], json!(false));
    let layers = vec![string(&component("sample-libc")["layer"]), string(&component("greeter")["layer"])];
    assert_eq!(layers, column(&report["entropy"]["layers"], "digest"));

    let table = sandbox.run(&["score", "show", &image]).ok().stdout;
    assert!(table.starts_with("WARN  score 0."), "{table}");
    assert!(table.lines().count() <= 24, "{table}");
    assert!(table.contains("1 in code that the entrypoint does not load"));
    assert!(table.contains("Next: proofline score explain"));
}

#[test]
fn with_no_feed_the_report_says_u4_and_a_gate_cannot_decide() {
    let mut sandbox = Sandbox::new();
    let numbered = sandbox.numbered_image(1);
    let empty = sandbox.layout.image("empty", &[&Layer::default().file("a", "").gzip()], json!({}));
    for image in [numbered, empty] {
        let report = sandbox.scan(&image);
        assert_eq!(find(&report["uncertainty"]["states"], "code", "U4")["tier"], json!("T1"));
        assert_eq!(report["verdict"], json!("warn"));
        for threshold in ["critical", "0.5", "warn", "block"] {
            let table = sandbox.run(&["scan", &image, "--fail-on", threshold]).exits(3).stdout;
            assert!(table.contains("U4"), "{table}");
            assert!(!table.contains("0 open findings"), "{table}");
        }
    }
}

#[test]
fn gates_look_at_the_open_findings_that_are_not_left_out() {
    let sandbox = Sandbox::with_samples();
    let image = sandbox.sample_image();
    let cases: [(&[&str], i32); 7] = [
        (&["critical"], 1),
        (&["CRITICAL", "--ignore-unreachable"], 0),
        (&["high", "--ignore-unreachable"], 1),
        (&["0.539"], 1),
        (&["0.7"], 0),
        (&["warn"], 1),
        (&["block"], 0),
    ];
    for (gate, code) in cases {
        sandbox.run(&[&["scan", &image, "--fail-on"], gate].concat()).exits(code);
    }
    let fixable = sandbox.json(&["scan", &image, "--ignore-unfixed"]);
    assert_eq!(items(&fixable["findings"]).len(), 2);
    assert!(items(&fixable["findings"]).iter().all(|finding| finding["fixedVersion"].is_string()));
}

#[test]
fn a_second_image_analyses_only_the_layers_that_the_first_lacked() {
    let mut sandbox = Sandbox::new();
    let first = sandbox.numbered_image(1);
    let second = sandbox.numbered_image(2);
    let cases: [(&[&str], usize); 4] = [(&[&first], 2), (&[&second], 1), (&[&second], 0), (&[&second, "--force"], 2)];
    for (arguments, analysed) in cases {
        let note = sandbox.run(&[&["scan"], arguments].concat()).ok().stderr;
        assert!(note.starts_with(&format!("Analysed {analysed} of 2 layers")), "{note}");
    }
    let scans = sandbox.json(&["score", "list"]);
    let revisions: Vec<_> = items(&scans).iter().map(|scan| &scan["revision"]).collect();
    assert_eq!(revisions, [1, 1]);
}

#[test]
fn text_from_an_image_cannot_drive_the_terminal() {
    let mut sandbox = Sandbox::new();
    let name = "evil\u{1b}[2J\u{202e}";
    sandbox.run(&["feeds", "import", &sandbox.write("osv.json", advisory("SAMPLE-\u{1b}]0;x", name).to_string())]).ok();
    let image = sandbox.layout.image("evil", &[&debian(&[(name, "1")]).gzip()], json!({}));
    let printed = sandbox.run(&["scan", &image]).ok().stdout + &sandbox.run(&["score", "explain", &image]).ok().stdout;
    assert!(printed.contains("evil\\u{1b}[2J"), "{printed}");
    assert!(!printed.contains(['\u{1b}', '\u{202e}']), "{printed}");
}

#[test]
fn tenants_and_special_scans_stay_out_of_each_other_s_lists() {
    let mut sandbox = Sandbox::new();
    let image = sandbox.numbered_image(1);
    let own = sandbox.scan(&image);
    sandbox.run(&["scan", &image, "--entrypoint", "/bin/other --flag"]).ok();
    assert_eq!(column(&sandbox.json(&["score", "list"]), "scanId"), [string(&own["scanId"])]);
    assert_eq!(sandbox.json(&["score", "show", &string(&own["scanId"])[..6]]), own);
    assert_eq!(sandbox.json(&["score", "list", "--tenant", "other"]), json!([]));
    sandbox.run(&["score", "show", string(&own["scanId"]), "--tenant", "other"]).refuses("no finished scan matches");
}
