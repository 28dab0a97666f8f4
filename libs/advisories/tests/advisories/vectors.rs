//! The published test vectors for version orders, CVSS and purls.

use crate::samples::shared;
use proofline_advisories::{Purl, cvss, version};
use proofline_schemas::inventory::Ecosystem::{self, *};
use serde_json::Value;
use std::cmp::Ordering;
use std::fs;

fn read(path: &str) -> String {
    fs::read_to_string(shared(&format!("vectors/{path}"))).unwrap()
}

fn cases(path: &str) -> Vec<Value> {
    let cases = serde_json::from_str::<Value>(&read(path)).unwrap()["tests"].as_array().unwrap().clone();
    assert!(!cases.is_empty());
    cases
}

fn orders(ecosystem: Ecosystem, a: &str, b: &str, expected: Ordering) -> bool {
    version::compare(ecosystem, a, b) == Some(expected) && version::compare(ecosystem, b, a) == Some(expected.reverse())
}

#[test]
fn versions_order_as_the_lists_of_comparisons_say() {
    let generated = [(Apk, "alpine"), (Deb, "debian"), (Maven, "maven"), (PyPi, "pypi"), (Gem, "rubygems")];
    let written = [(NuGet, "nuget"), (Rpm, "redhat"), (Npm, "semver"), (Cargo, "semver"), (Go, "semver")];
    let mut files = Vec::new();
    for (ecosystem, name) in generated {
        files.push((ecosystem, format!("osv-scalibr/{name}-versions-generated.txt")));
    }
    for (ecosystem, name) in generated.into_iter().chain(written) {
        files.push((ecosystem, format!("osv-scalibr/{name}-versions.txt")));
    }
    for name in ["rpmvercmp", "compare"] {
        files.push((Rpm, format!("claircore-rpm/{name}")));
    }
    let mut checked = 0;
    let mut wrong = Vec::new();
    for (ecosystem, file) in files {
        for line in read(&format!("versions/{file}")).lines() {
            if line.trim().is_empty() || line.starts_with(['#', '/']) {
                continue;
            }
            // Some lines carry a package's name. Names are never compared, so the line that tells two apart is left out.
            let line = line.replace("fonts-filesystem-", "");
            if line.starts_with("a-1-1 ") {
                continue;
            }
            let [a, sign, b] = line.split_whitespace().take(3).collect::<Vec<_>>()[..] else {
                panic!("{file}: {line}")
            };
            let expected = match sign {
                "<" => Ordering::Less,
                ">" => Ordering::Greater,
                _ => Ordering::Equal,
            };
            checked += 1;
            if !orders(ecosystem, a, b, expected) {
                wrong.push(format!("{ecosystem} {line}"));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert!(checked > 60_000, "{checked}");
}

#[test]
fn versions_order_as_the_vers_specification_says() {
    let mut wrong = Vec::new();
    for (ecosystem, name) in [(Apk, "alpine"), (Maven, "maven"), (NuGet, "nuget")] {
        for case in cases(&format!("versions/vers-spec/{name}_version_cmp_test.json")) {
            let pair = |list: &Value| [0, 1].map(|index| list[index].as_str().unwrap().to_owned());
            let ([a, b], expected) = match case["expected_output"].as_bool() {
                Some(equal) => (pair(&case["input"]["versions"]), equal.then_some(Ordering::Equal)),
                None => (pair(&case["expected_output"]), Some(Ordering::Less)),
            };
            let unequal = || version::compare(ecosystem, &a, &b).is_some_and(Ordering::is_ne);
            if !expected.map_or_else(unequal, |expected| orders(ecosystem, &a, &b, expected)) {
                wrong.push(format!("{ecosystem} {a} {expected:?} {b}"));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn cvss_scores_equal_the_reference_calculators() {
    let mut checked = 0;
    let mut wrong = Vec::new();
    for file in fs::read_dir(shared("vectors/cvss")).unwrap() {
        for line in fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            let (vector, scores) = line.split_once(" - ").unwrap();
            let base = scores.trim_matches(['(', ')']).split(',').next().unwrap().parse().unwrap();
            checked += 1;
            if cvss::score(vector) != Some(base) {
                wrong.push(format!("{line}: {:?}", cvss::score(vector)));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert!(checked > 7_000, "{checked}");
}

fn purl_from_parts(parts: &Value) -> Purl {
    let part = |key: &str| parts[key].as_str().map(str::to_owned);
    Purl {
        kind: part("type").unwrap_or_default(),
        namespace: part("namespace"),
        name: part("name").unwrap_or_default(),
        version: part("version"),
        qualifiers: serde_json::from_value(parts["qualifiers"].clone()).unwrap_or_default(),
        subpath: part("subpath"),
    }
}

#[test]
fn purls_parse_build_and_normalise_as_their_specification_says() {
    let types = Ecosystem::ALL.iter().map(|ecosystem| ecosystem.as_str()).chain(["oci", "docker", "github"]);
    let mut wrong = Vec::new();
    for file in types.map(|name| format!("types/{name}")).chain(["spec/specification".into()]) {
        for case in cases(&format!("purl/tests/{file}-test.json")) {
            let input = &case["input"];
            let expected = &case["expected_output"];
            let printed = |purl: Option<Purl>| purl.map(|purl| purl.to_string()).as_deref() == expected.as_str();
            let passes = match case["test_type"].as_str().unwrap() {
                "parse" => {
                    input.as_str().unwrap().parse().ok() == expected.is_object().then(|| purl_from_parts(expected))
                }
                "build" => printed(purl_from_parts(input).normalised().ok()),
                _ => printed(Purl::parse_lenient(input.as_str().unwrap()).ok()),
            };
            if !passes {
                wrong.push(format!("{} {input} {expected}", case["test_type"]));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
}
