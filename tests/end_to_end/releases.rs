//! What an earlier release stored still opens, replays and rescores, and its commands still answer as they did.

use crate::harness::*;

#[test]
fn each_release_s_data_directory_replays_and_takes_new_feeds() {
    let archives: Vec<_> =
        std::fs::read_dir(repository().join("tests/releases")).unwrap().map(|entry| entry.unwrap().path()).collect();
    let archives: Vec<_> = archives.iter().filter(|path| path.extension().is_some_and(|kind| kind == "gz")).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let sandbox = Sandbox::new();
        tool("tar", &["-xzf", &text(archive), "-C", &text(sandbox.path(""))]);
        let stored: serde_json::Value =
            serde_json::from_slice(&std::fs::read(sandbox.path("list.json")).unwrap()).unwrap();
        let scan = string(&stored[0]["scanId"]);
        let revisions = stored[0]["revision"].as_i64().unwrap();
        assert_eq!(sandbox.json(&["score", "show", scan])["proofRoot"], stored[0]["proofRoot"]);

        sandbox.run(&["score", "replay", "--from", "0"]).ok();
        sandbox.run(&["feeds", "import", &sandbox.write("epss", epss(31, &[("CVE-2001-0001", "0.99")]))]).ok();
        assert_eq!(find(&sandbox.json(&["score", "show", scan])["findings"], "id", "CVE-2001-0001")["epss"], 0.99);
        for revision in 1..=revisions + 1 {
            sandbox.run(&["score", "replay", scan, "--revision", &revision.to_string()]).ok();
        }
        sandbox.run(&["proof", "verify", "bundle.zip", "--key", "key.pem"]).ok();
        sandbox.run(&["score", "replay", "--bundle", "bundle.zip", "--key", "key.pem"]).ok();
        sandbox.run(&["sink", "ndjson", "lake"]).ok();
        let added = std::fs::read_to_string(sandbox.path("lake/revisions/part-00000001.ndjson")).unwrap();
        assert_eq!(added.lines().count(), 1, "the sink goes on from its place");

        let scans = sandbox.json(&["score", "list"]);
        sandbox.run(&["topology", "rebuild"]).ok();
        assert_eq!(sandbox.json(&["score", "list"]), scans);
    }
}

/// Runs the commands of a recording with this build. `tests/releases/answers.py` says what must stay the same.
fn check_answers(sandbox: &Sandbox, recording: &std::path::Path) -> CommandOutput {
    let proofline = sandbox.command(&[]);
    let mut python = std::process::Command::new("python3");
    python.arg(repository().join("tests/releases/answers.py"));
    python.arg("check").arg(proofline.get_program()).arg(recording);
    CommandOutput::from(python.output().unwrap())
}

#[test]
fn each_release_s_commands_still_give_their_recorded_answers() {
    let mut checked = 0;
    for entry in std::fs::read_dir(repository().join("tests/releases")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|kind| kind == "json") {
            check_answers(&Sandbox::new(), &path).ok();
            checked += 1;
        }
    }
    assert!(checked > 0);
}

#[test]
fn an_answer_may_gain_a_field_but_not_lose_or_change_one() {
    let sandbox = Sandbox::new();
    let check = |exit: i32, answer: serde_json::Value| {
        let step = serde_json::json!({"command": "scan oci:old --format json", "exit": exit, "answer": answer});
        sandbox.write("recording.json", format!("[{step}]"));
        check_answers(&sandbox, &sandbox.path("recording.json"))
    };
    check(0, serde_json::json!({"verdict": "warn", "scanId": "<string>"})).ok();

    let recorded = serde_json::json!({
        "removed": 1,
        "verdict": "pass",
        "scanId": "<number>",
        "components": [],
        "coverage": [{"name": "Alpine:v3.20"}, "..."],
    });
    let problems = check(0, recorded).exits(1).stderr;
    for expected in [
        "answer.removed is gone",
        r#"answer.verdict was "pass", and is "warn""#,
        r#"answer.scanId was "<number>""#,
        "answer.components had 0 items, and has 3",
        "answer.coverage has no item like",
    ] {
        assert!(problems.contains(expected), "{problems}");
    }

    let problems = check(3, serde_json::json!({})).exits(1).stderr;
    assert!(problems.contains("it exited 3, and exits 0"), "{problems}");
}
