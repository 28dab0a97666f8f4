//! Inventories, the formats that carry them, and comparing two of them.

use crate::harness::*;
use proofline_image::testing::Layer;
use serde_json::{Value, json};

fn image(sandbox: &mut Sandbox, tag: &str, packages: &[(&str, &str)]) -> String {
    sandbox.layout.image(tag, &[&debian(&[]).gzip(), &debian(packages).gzip()], json!({}))
}

fn import(sandbox: &Sandbox, advisories: &[Value]) {
    for (index, record) in advisories.iter().enumerate() {
        std::fs::create_dir_all(sandbox.path(&format!("feed/{index}"))).unwrap();
        sandbox.write(&format!("feed/{index}/record.json"), record.to_string());
    }
    sandbox.run(&["feeds", "import", &text(sandbox.path("feed"))]).ok();
}

#[test]
fn every_format_and_view_has_the_same_bytes_in_another_data_directory() {
    let sandbox = Sandbox::with_samples();
    let other = Sandbox::with_samples();
    let image = sandbox.sample_image();
    for format in ["cyclonedx", "cyclonedx-pb", "spdx", "spdx3", "sarif", "bom-index"] {
        let checked_length = |view: &str| {
            let written = |sandbox: &Sandbox| {
                sandbox.run(&["scan", &image, "--deterministic", "-f", format, "--view", view, "-o", "out"]).ok();
                std::fs::read(sandbox.path("out")).unwrap()
            };
            let first = written(&sandbox);
            let second = written(&other);
            assert!(first == second, "{format} {view}");
            first.len()
        };
        let inventory = checked_length("inventory");
        let usage = checked_length("usage");
        assert!(inventory > usage, "{format}");
        assert!(usage > 100, "{format}");
    }
    sandbox.run(&["scan", &image, "-f", "cyclonedx", "--fragments", "layers"]).ok();
    assert!(sandbox.path("layers").read_dir().unwrap().count() > 0);
}

#[test]
fn an_sbom_of_an_image_has_the_images_findings_and_names_what_cannot_be_matched() {
    let mut sandbox = Sandbox::with_samples();
    let image = sandbox.numbered_image(1);
    let findings =
        |report: &Value| [column(&report["findings"], "id"), column(&report["findings"], "purl")].concat().join(" ");
    let expected = findings(&sandbox.scan(&image));
    assert!(expected.contains("libgreet"));
    for format in ["cyclonedx", "spdx", "spdx3"] {
        sandbox.run(&["scan", &image, "-f", format, "-o", format]).ok();
        assert_eq!(findings(&sandbox.scan(&format!("sbom:{format}"))), expected);
    }
    sandbox.write("php", json!({"bomFormat": "CycloneDX", "components": [{"purl": "pkg:composer/a/b@1"}]}).to_string());
    assert_eq!(find(&sandbox.scan("sbom:php")["coverage"], "name", "composer")["covered"], false);
    sandbox.run(&["scan", "sbom:php", "--fail-on", "high"]).exits(3);
    sandbox.run(&["scan", &format!("sbom:{}", sandbox.write("xml", "<bom/>"))]).refuses("it is XML");
}

#[test]
fn a_diff_lists_changes_by_layer_and_a_baseline_gates_only_new_findings() {
    let mut sandbox = Sandbox::new();
    import(
        &sandbox,
        &[advisory("CVE-2001-1001", "kept"), advisory("CVE-2001-1002", "gone"), advisory("CVE-2001-1003", "new")],
    );
    let old = image(&mut sandbox, "old", &[("kept", "1.9"), ("gone", "1")]);
    let upgraded = image(&mut sandbox, "up", &[("kept", "1.10")]);
    let grown = image(&mut sandbox, "grown", &[("kept", "1.10"), ("new", "1")]);
    let diff = sandbox.json(&["diff", &old, &grown]);
    assert_eq!(column(&diff["layers"][0]["changes"], "kind"), ["added", "upgraded"]);
    assert_eq!(column(&diff["layers"][1]["changes"], "kind"), ["removed"]);
    assert_eq!(column(&diff["findingsGained"], "id"), ["CVE-2001-1003"]);
    assert_eq!(column(&diff["findingsLost"], "id"), ["CVE-2001-1002"]);
    let table = sandbox.run(&["diff", string(&diff["old"]["scanId"]), &grown]).ok().stdout;
    assert!(table.contains("1 added, 1 removed, 1 upgraded"));

    sandbox.run(&["scan", &upgraded, "--fail-on", "high"]).exits(1);
    sandbox.run(&["scan", &upgraded, "--fail-on", "high", "--baseline", &old]).ok();
    let gated = sandbox.run(&["scan", &grown, "--fail-on", "high", "--baseline", &old]).exits(1);
    assert!(gated.stderr.contains("1 open, such as CVE-2001-1003"));
    sandbox.run(&["scan", &grown, "--baseline", "abcdef123"]).refuses("no finished scan matches");
}

#[test]
fn a_distributions_ruling_wins_only_for_the_copy_that_it_installed() {
    let mut sandbox = Sandbox::new();
    let mut fixed = advisory("CVE-2001-1001", "python3-a");
    fixed["affected"][0]["ranges"][0]["events"] = json!([{"introduced": "0"}, {"fixed": "1.0-2"}]);
    let mut upstream = advisory("GHSA-aaaa-aaaa-aaaa", "a");
    upstream["aliases"] = json!(["CVE-2001-1001"]);
    let mut unruled = advisory("CVE-2001-1002", "a");
    for record in [&mut upstream, &mut unruled] {
        record["affected"][0]["package"]["ecosystem"] = "PyPI".into();
    }
    import(&sandbox, &[fixed]);
    import(&sandbox, &[upstream, unruled]);
    let metadata = "Name: a\nVersion: 1.0\n";
    let base = debian(&[("python3-a", "1.0-2")])
        .file("var/lib/dpkg/info/python3-a.list", "/usr/a.egg-info\n")
        .file("usr/a.egg-info", metadata)
        .gzip();
    let owned = sandbox.layout.image("owned", &[&base], json!({}));
    let copied =
        sandbox.layout.image("copied", &[&base, &Layer::default().file("app/a.egg-info", metadata).gzip()], json!({}));
    assert_eq!(column(&sandbox.scan(&owned)["findings"], "id"), ["CVE-2001-1002"]);
    assert_eq!(column(&sandbox.scan(&copied)["findings"], "id"), ["CVE-2001-1001", "CVE-2001-1002"]);
}

#[test]
fn a_crate_is_used_exactly_when_the_program_that_holds_it_runs() {
    let mut sandbox = Sandbox::new();
    let program = |name: &str| {
        let list = json!({"packages": [{"name": name, "version": "1.0.0", "dependencies": [1]}, {"name": "cc", "version": "1.0.0", "kind": "build"}]});
        let script = "import sys, zlib; open(sys.argv[1], 'wb').write(zlib.compress(sys.argv[2].encode()))";
        let section = text(sandbox.path("section"));
        let program = text(sandbox.path(name));
        tool("python3", &["-c", script, &section, &list.to_string()]);
        tool("objcopy", &["--add-section", &format!(".dep-v0={section}"), "/bin/true", &program]);
        std::fs::read(program).unwrap()
    };
    let layer = Layer::default().executable("run", program("run")).executable("idle", program("idle")).gzip();
    let image = sandbox.layout.image("app", &[&layer], json!({"Entrypoint": ["/run"]}));
    assert_eq!(column(&sandbox.scan(&image)["components"], "id"), ["pkg:cargo/idle@1.0.0", "pkg:cargo/run@1.0.0"]);
    assert_eq!(column(&sandbox.json(&["scan", &image, "--view", "usage"])["components"], "name"), ["run"]);
}

#[test]
fn buildkit_gets_a_statement_for_the_image_and_for_each_stage() {
    let mut sandbox = Sandbox::new();
    for (root, package) in [("core/sbom", "built"), ("extras/sbom-stage", "compiler")] {
        std::fs::create_dir_all(sandbox.path(root)).unwrap();
        let archive = sandbox.write("root.tar", debian(&[(package, "1")]).tar());
        tool("tar", &["-xf", &archive, "-C", &text(sandbox.path(root))]);
    }
    let places = [
        ("BUILDKIT_SCAN_SOURCE", "core/sbom"),
        ("BUILDKIT_SCAN_SOURCE_EXTRAS", "extras/"),
        ("BUILDKIT_SCAN_DESTINATION", ""),
    ];
    sandbox.environment.extend(places.map(|(variable, path)| (variable, text(sandbox.path(path)))));
    sandbox.run(&["buildkit"]).ok();
    for (name, package) in [("sbom", "built"), ("sbom-stage", "compiler")] {
        let statement: Value =
            serde_json::from_slice(&std::fs::read(sandbox.path(&format!("{name}.spdx.json"))).unwrap()).unwrap();
        assert_eq!(statement["predicateType"], "https://spdx.dev/Document");
        assert_eq!(column(&statement["predicate"]["packages"], "name"), [name, "debian", package]);
    }
}

#[cfg(feature = "shared-data")]
mod peers {
    use super::*;
    use crate::real_images::{layout, real_image};
    use std::collections::BTreeSet;

    #[test]
    fn what_trivy_or_syft_finds_is_found_or_explained_and_syft_reads_our_sboms() {
        let sandbox = Sandbox::new();
        let image = real_image("apps");
        let report = sandbox.scan(&image);
        let compared = oracle("compare_peers.py", &[&sandbox.write("report", report.to_string()), &layout(), "apps"]);
        let compared: Value = serde_json::from_str(&compared).unwrap();
        assert!(compared["both"].as_u64() > Some(200), "{compared}");
        for missed in items(&compared["missed"]) {
            let Some(reason) = missed["reason"].as_str() else { panic!("a miss has no reason: {compared}") };
            // Both take folders such as `terser/dist` for packages.
            assert!(missed["both"] == false || reason == "a package.json inside another package", "{compared}");
        }

        let purls = |list: &Value| {
            items(list)
                .iter()
                .filter_map(|item| item["purl"].as_str())
                .filter(|purl| !purl.is_empty() && !purl.starts_with("pkg:oci"))
                .map(String::from)
                .collect::<BTreeSet<_>>()
        };
        for format in ["cyclonedx", "spdx"] {
            sandbox.run(&["scan", &image, "--deterministic", "-f", format, "-o", format]).ok();
            let sbom = text(sandbox.path(format));
            let convert = ["SYFT_CHECK_FOR_APP_UPDATE=false", "syft", "convert", "-q", &sbom, "-o", "syft-json"];
            let converted: Value = serde_json::from_str(&tool("env", &convert)).unwrap();
            assert_eq!(purls(&converted["artifacts"]), purls(&report["components"]));
        }
    }

    #[test]
    fn a_stripped_go_program_for_any_system_gives_its_modules_and_standard_library() {
        let mut sandbox = Sandbox::new();
        sandbox.write("go.mod", "module example.org/app\ngo 1.18\n");
        sandbox.write("main.go", "package main\nfunc main() {}\n");
        let release = tool("go", &["env", "GOVERSION"]);
        for target in ["GOOS=linux GOARCH=amd64", "GOOS=linux GOARCH=mips", "GOOS=windows GOARCH=amd64"] {
            let build =
                format!("cd {}; {target} go build -buildvcs=false -ldflags='-s -w' -o app", text(sandbox.path("")));
            tool("sh", &["-ec", &build]);
            let layer = Layer::default().executable("app", std::fs::read(sandbox.path("app")).unwrap()).gzip();
            let image = sandbox.layout.image(&target.replace([' ', '='], "-"), &[&layer], json!({}));
            assert_eq!(
                column(&sandbox.scan(&image)["components"], "id"),
                ["pkg:golang/example.org/app", &format!("pkg:golang/stdlib@{}", &release.trim()[2..])]
            );
        }
    }
}
