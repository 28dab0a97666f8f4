//! Ranges, and how records become findings.

use crate::samples::*;
use proofline_advisories::{Feeds, cvss};
use proofline_schemas::advisory::{AdvisoryTrust, CvssBasis, Severity, Vulnerability};
use proofline_schemas::inventory::{Ecosystem, Package};
use serde_json::{Value, json};

const CRITICAL_3: &str = "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:H/I:H/A:H";
const HIGH_4: &str = "CVSS:4.0/AV:N/AC:L/AT:N/PR:N/UI:N/VC:N/VI:N/VA:H/SC:N/SI:N/SA:N";

fn npm(id: &str, events: &str) -> Value {
    advisory(id, "npm", "pad", events)
}

fn at(documents: &[Value], version: &str) -> String {
    outcome(&feeds(documents), None, &Package::new(Ecosystem::Npm, "pad", version))
}

fn only(feeds: &Feeds, ecosystem: Ecosystem, name: &str) -> Vulnerability {
    let found = feeds.vulnerabilities(Some(&system("debian", "12")), &Package::new(ecosystem, name, "1.0.0"));
    let [found] = found.unwrap().try_into().unwrap();
    found
}

fn cve5(id: &str, cna: Value) -> Value {
    json!({"cveMetadata": {"cveId": id}, "containers": {"cna": cna}})
}

#[test]
fn ranges_follow_the_osv_schema() {
    for (events, cases) in [
        ("<10.0.0 9.0.0 <2.0.0 1.0.0", "0.9.0= 1.0.0=A<2.0.0 2.0.0= 9.5.0=A<10.0.0 10.0.0="),
        ("1.0.0 <=2.0.0", "2.0.0=A 2.0.1-rc.1="),
        ("<=2.0.0 2.0.0", "1.9.0= 2.0.0=A 2.0.1="),
        ("2.0.0 <2.0.0", "2.0.0= 3.0.0="),
        ("1.0.0 2.0.0 <2.0.0 <3.0.0", "1.5.0=A<2.0.0 2.0.0=A<3.0.0 3.0.0="),
        ("0 <0", "0.0.0-alpha= 1.0.0="),
        ("0 <1.0.0", "0.0.0-alpha=A<1.0.0"),
    ] {
        for (version, expected) in cases.split(' ').filter_map(|case| case.split_once('=')) {
            assert_eq!(at(&[npm("A", events)], version), expected, "{version} in {events}");
        }
    }
}

#[test]
fn withdrawn_records_git_ranges_and_empty_packages_match_nothing() {
    let git = json!({"type": "GIT", "repo": "r", "events": [{"introduced": "0"}, {"fixed": "9999999"}]});
    let mut mixed = npm("B", "0 <1.0.0");
    mixed["affected"][0]["ranges"].as_array_mut().unwrap().push(git.clone());
    mixed["affected"]
        .as_array_mut()
        .unwrap()
        .extend([json!({"package": {}, "ranges": [git]}), json!({"ranges": null})]);
    assert_eq!(at(&[npm("A", "0 ..").with(json!({"withdrawn": "2025-01-01T00:00:00Z"})), mixed], "2.0.0"), "");
}

#[test]
fn listed_versions_count_beside_ranges() {
    let record = [npm("A", "1.0.0 <2.0.0").with_in_entry(json!({"versions": ["1.5.0", "3.0.0"]}))];
    assert_eq!(["1.5.0", "v3.0.0", "3.0.1"].map(|version| at(&record, version)), ["A<2.0.0", "A", ""]);
}

#[test]
fn a_range_that_github_leaves_open_ends_at_its_last_known_version() {
    let record =
        [npm("A", "0").with_in_entry(json!({"database_specific": {"last_known_affected_version_range": "< 2.0.4"}}))];
    assert_eq!(["2.0.3", "2.0.4"].map(|version| at(&record, version)), ["A", ""]);
}

#[test]
fn what_cannot_be_evaluated_is_undecided_and_never_clean() {
    let git_only = npm("B", "0").with_in_entry(json!({"ranges": [{"type": "GIT", "events": [{"introduced": "0"}]}]}));
    assert_eq!(at(&[npm("A", "0 <soon"), git_only, npm("C", "<2.0.0")], "1.0.0"), "A? B? C?");
    for version in ["", "(devel)", "latest", "3f2a9c1"] {
        assert_eq!(at(&[npm("A", "0 <1.0.0"), npm("B", "0 .."), npm("C", "0 <0")], version), "B A?");
    }
    let maven = feeds(&[advisory("A", "Maven", "g:a", "1 <2")]);
    assert_eq!(outcome(&maven, None, &Package::new(Ecosystem::Maven, "g:a", "${project.version}")), "A?");
}

#[test]
fn names_and_go_versions_are_normalised() {
    for (osv, listed, ecosystem, name, version, expected) in [
        ("PyPI", "Zope.Interface", Ecosystem::PyPi, "zope_-interface", "1.21.6rc1", "A<1.21.6"),
        ("NuGet", "System.Text.Json", Ecosystem::NuGet, "system.text.json", "1.21.5.0", "A<1.21.6"),
        ("Go", "stdlib", Ecosystem::Go, "stdlib", "go1.21.5 X:boringcrypto", "A<1.21.6"),
        ("Go", "stdlib", Ecosystem::Go, "stdlib", "go1.21.6-X:nodwarf5", ""),
        ("Go", "stdlib", Ecosystem::Go, "stdlib", "go1.21rc2", "A<1.21.6"),
        ("Go", "stdlib", Ecosystem::Go, "stdlib", "go1.20", ""),
        ("Go", "example.org/m", Ecosystem::Go, "example.org/m", "(devel)", "A?"),
    ] {
        let feeds = feeds(&[advisory("A", osv, listed, "1.21.0-0 <1.21.6")]);
        assert_eq!(outcome(&feeds, None, &Package::new(ecosystem, name, version)), expected, "{name} {version}");
    }
}

#[test]
fn aliases_merge_into_one_finding_with_the_highest_fix() {
    let records = [
        npm("GHSA-1", "0 <1.9.0").with(json!({"aliases": ["CVE-2024-0001"], "related": ["CVE-2024-0009"]})),
        npm("OTHER-1", "0 <1.10.0").with(json!({"aliases": ["GHSA-1"]})),
        npm("GHSA-2", "0 ..").with(json!({"related": ["CVE-2024-0009"]})),
        npm("OTHER-2", "0 ..").with(json!({"aliases": ["GHSA-2"]})),
    ];
    assert_eq!(at(&records, "1.0.0"), "CVE-2024-0001<1.10.0 GHSA-2");
    assert_eq!(only(&feeds(&records[..2]), Ecosystem::Npm, "pad").aliases, ["GHSA-1", "OTHER-1"]);
}

#[test]
fn a_shared_upstream_does_not_merge_records() {
    let records = [
        npm("A", "0 <2.0.0").with(json!({"upstream": ["CVE-2024-0001", "CVE-2024-0002"]})),
        npm("B", "0 <3.0.0").with(json!({"upstream": ["CVE-2024-0002", "CVE-2024-0003"]})),
        npm("C", "0 ..").with(json!({"upstream": ["GHSA-1"]})),
        npm("D", "0 ..").with(json!({"upstream": ["GHSA-1"]})),
    ];
    assert_eq!(at(&records, "1.0.0"), "C CVE-2024-0001<2.0.0 CVE-2024-0002<3.0.0 CVE-2024-0003<3.0.0 D");
}

#[test]
fn cvss_is_own_then_borrowed_then_a_word_and_the_newest_version_wins() {
    let lender = cve5("CVE-2024-0001", json!({"metrics": [{"cvssV3_1": {"vectorString": CRITICAL_3}}]}));
    let plain = npm("PYSEC-1", "0 ..").with(json!({"aliases": ["CVE-2024-0001"]}));
    let worded = plain.clone().with(json!({"database_specific": {"severity": "MODERATE"}}));
    let vectors = json!([{"type": "CVSS_V4", "score": HIGH_4}, {"type": "CVSS_V3", "score": CRITICAL_3}]);
    let cut = json!([{"type": "CVSS_V3", "score": "CVSS:3.1/AV:N/AC:L"}]);
    for (documents, basis, score, cited) in [
        (vec![plain.clone().with(json!({"severity": vectors})), lender.clone()], CvssBasis::OwnVector, "8.7", 1),
        (vec![worded.clone(), lender], CvssBasis::BorrowedVector, "9.8", 2),
        (vec![worded], CvssBasis::SeverityWord, "", 1),
        (vec![plain.with(json!({"severity": cut}))], CvssBasis::Unrated, "", 1),
    ] {
        let found = only(&feeds(&documents), Ecosystem::Npm, "pad");
        assert_eq!((found.cvss_basis, found.cvss, found.records.len()), (basis, score.parse().ok(), cited));
        assert!(basis != CvssBasis::SeverityWord || found.severity_word == Some(Severity::Medium));
    }
    assert_eq!(cvss::score("(AV:N/AC:L/Au:N/C:P/I:P/A:P)"), "7.5".parse().ok());
}

#[test]
fn trust_rises_with_corroboration_and_review() {
    let record = |status| {
        npm("GO-1", "0 ..").with(json!({"aliases": ["CVE-2024-0001"], "database_specific": {"review_status": status}}))
    };
    let trust = |documents: &[Value]| only(&feeds(documents), Ecosystem::Npm, "pad").trust;
    assert_eq!(trust(&[record("UNREVIEWED")]), AdvisoryTrust::Uncorroborated);
    assert_eq!(trust(&[record("UNREVIEWED"), cve5("CVE-2024-0001", json!({}))]), AdvisoryTrust::PartlyCorroborated);
    assert_eq!(trust(&[record("REVIEWED")]), AdvisoryTrust::Reviewed);
}

#[test]
fn a_citation_changes_only_with_what_the_finding_rests_on() {
    let cite = |record: Value| only(&feeds(&[record]), Ecosystem::Npm, "pad").records;
    let entries = [entry("npm", "pad", "0 <2.0.0"), entry("npm", "other", "0 ..")];
    let touched = json!({"modified": "2026-01-01T00:00:00Z", "references": [{"url": "u"}], "affected": entries});
    assert_eq!(cite(npm("A", "0 <2.0.0").with(touched)), cite(npm("A", "0 <2.0.0")));
    assert_ne!(cite(npm("A", "0 <2.0.1")), cite(npm("A", "0 <2.0.0")));
    assert_ne!(cite(npm("A", "0 <2.0.0").with(json!({"summary": "new"}))), cite(npm("A", "0 <2.0.0")));
}

fn sinks(documents: &[Value], ecosystem: Ecosystem) -> String {
    let sinks = only(&feeds(documents), ecosystem, "m.org/p").sinks;
    sinks.iter().map(|sink| format!("{}={}", sink.origin, sink.name)).collect::<Vec<_>>().join(" ")
}

#[test]
fn sinks_come_from_the_most_exact_source_that_fits_the_package() {
    let record =
        |ecosystem| advisory("CVE-2024-0001", ecosystem, "m.org/p", "0 ..").with(json!({"details": "In parse_it()."}));
    let imports = json!([{"path": "m.org/p/a", "symbols": ["T.Do"]}, {"path": "m.org/p/b"}]);
    let go = record("Go").with_in_entry(json!({"ecosystem_specific": {"imports": imports}}));
    let rust =
        record("crates.io").with_in_entry(json!({"ecosystem_specific": {"affects": {"functions": ["p::T::f"]}}}));
    let targets =
        json!([{"target": {"file": "a.c", "function": "grow"}}, {"target": {"file": "tests/a.c", "function": "t"}}]);
    let vanir = record("Debian:12").with_in_entry(json!({"database_specific": {"vanir_signatures": targets}}));
    let go_product =
        |path| json!({"collectionURL": "https://pkg.go.dev", "packageName": path, "programRoutines": [{"name": "F"}]});
    let products =
        json!([{"programRoutines": [{"name": "inflate()"}]}, go_product("m.org/p/c"), go_product("m.org/pp")]);
    let routines = cve5("CVE-2024-0001", json!({"affected": products}));

    assert_eq!(sinks(&[go, routines.clone()], Ecosystem::Go), "go=m.org/p/a.T.Do go=m.org/p/b.*");
    assert_eq!(sinks(&[record("Go"), routines.clone()], Ecosystem::Go), "program-routines=m.org/p/c.F");
    assert_eq!(sinks(&[rust], Ecosystem::Cargo), "rustsec=p::T::f");
    assert_eq!(sinks(&[vanir], Ecosystem::Deb), "vanir=grow");
    assert_eq!(sinks(&[record("Debian:12"), routines.clone()], Ecosystem::Deb), "program-routines=inflate");
    assert_eq!(sinks(&[record("Debian:12")], Ecosystem::Deb), "prose=parse_it");
    assert_eq!(sinks(&[record("npm"), routines], Ecosystem::Npm), "");
}

#[test]
fn prose_gives_only_names_that_it_marks_as_the_flawed_function() {
    for (details, expected) in [
        ("The xmlParseChunk function in parser.c overflows.", "prose=xmlParseChunk"),
        ("An overflow in png_read_row in pngread.c, reached via png_read_image().", "prose=png_read_row"),
        ("A crash in function `Lexer::next`, which calls the grow_buffer function.", "prose=Lexer::next"),
        ("The decoding function passes max_size to a memcpy() in OpenSSL.", ""),
        ("one_a() one_b() one_c() one_d() one_e() one_f() one_g()", ""),
    ] {
        let record = advisory("CVE-2024-0001", "Debian:12", "m.org/p", "0 ..").with(json!({"details": details}));
        assert_eq!(sinks(&[record], Ecosystem::Deb), expected);
    }
}
