//! Releases, source packages, announcements, streams and coverage.

use crate::samples::*;
use proofline_advisories::{is_kernel_headers, lists_unfixed, osv_ecosystem, package_key};
use proofline_schemas::advisory::Severity;
use proofline_schemas::inventory::Ecosystem::{Apk, Deb, Npm, Rpm};
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};
use serde_json::{Value, json};

fn built_from(ecosystem: Ecosystem, name: &str, version: &str, source: &str) -> Package {
    Package { source_name: Some(source.into()), ..Package::new(ecosystem, name, version) }
}

#[test]
fn each_distribution_finds_its_own_release_and_its_cve() {
    for (osv, id, version, ecosystem, listed_as, record, cve_field) in [
        ("Debian:12", "debian", "12", Deb, "source", "DEBIAN-CVE-2024-0001", "upstream"),
        ("Debian:6.0", "debian", "6.0.10", Deb, "source", "CVE-2024-0001", "none"),
        ("Ubuntu:22.04:LTS", "ubuntu", "22.04", Deb, "source", "UBUNTU-CVE-2024-0001", "upstream"),
        ("Ubuntu:Pro:18.04:LTS", "ubuntu", "18.04", Deb, "source", "UBUNTU-CVE-2024-0001", "related"),
        ("Alpine:v3.20", "alpine", "3.20.3", Apk, "source", "ALPINE-CVE-2024-0001", "upstream"),
        ("Wolfi", "wolfi", "20230201", Apk, "source", "CGA-1", "aliases"),
        ("Chainguard", "chainguard", "20230214", Apk, "source", "CGA-1", "related"),
        ("Red Hat:enterprise_linux:9::baseos", "rhel", "9.4", Rpm, "binary", "RHSA-2024:1", "upstream"),
        ("Red Hat:enterprise_linux:10.0", "rhel", "10.1", Rpm, "binary", "RHSA-2025:1", "upstream"),
        ("AlmaLinux:9", "almalinux", "9.4", Rpm, "binary", "ALSA-2024:1", "related"),
        ("Rocky Linux:9", "rocky", "9.4", Rpm, "source", "RLSA-2024:1", "related"),
        ("SUSE:Linux Enterprise Module for Basesystem 15 SP6", "sles", "15.6", Rpm, "source", "SUSE-SU-1", "upstream"),
        ("SUSE:Linux Enterprise Server 12 SP5-LTSS", "sles", "12.5", Rpm, "source", "SUSE-SU-1", "upstream"),
        ("SUSE:Linux Enterprise Micro 5.5", "sle-micro", "5.5", Rpm, "source", "SUSE-SU-1", "upstream"),
        ("openSUSE:Leap 15.6", "opensuse-leap", "15.6", Rpm, "source", "SUSE-SU-1", "related"),
        ("openSUSE:Tumbleweed", "opensuse-tumbleweed", "20250101", Rpm, "source", "openSUSE-SU-1", "upstream"),
    ] {
        let feeds = feeds(&[advisory(record, osv, listed_as, "0 <1.10").with(json!({cve_field: ["CVE-2024-0001"]}))]);
        let ours = system(id, version);
        let package = built_from(ecosystem, "binary", "1.9", "source");
        assert_eq!(outcome(&feeds, Some(&ours), &package), "CVE-2024-0001<1.10", "{osv}");
        assert!(feeds.coverage(Some(&ours), ecosystem).covered);
        assert_eq!(osv_ecosystem(Some(&ours), ecosystem).as_deref(), osv.split(':').next());
        assert_eq!(lists_unfixed(Some(&ours)), ecosystem == Deb);
        let is_rolling = version.len() == 8;
        assert_eq!(outcome(&feeds, Some(&system(id, "99.1")), &package).is_empty(), !is_rolling, "{osv}");
    }
}

#[test]
fn coverage_says_why_a_release_is_not_covered() {
    let feeds =
        feeds(&[advisory("CVE-2024-0001", "Debian:13", "a", "0"), advisory("DLA-1-1", "Debian:9", "a", "0 <1")]);
    let testing = Distribution { codename: Some("trixie".into()), ..system("debian", "") };
    assert_eq!(feeds.coverage(Some(&testing), Deb).detail, "osv/Debian");
    for (distribution, ecosystem, name, detail) in [
        (Some(system("debian", "12")), Deb, "Debian:12", "no advisory for Debian:12"),
        (Some(system("debian", "9")), Deb, "Debian:9", "unfixed flaws are missing"),
        (Some(system("debian", "")), Deb, "Debian", "which release"),
        (Some(system("debian", "13")), Rpm, "debian:13", "no feed for rpm"),
        (Some(system("alpine", "3.22.0_alpha20250108")), Apk, "Alpine:edge", "Alpine/all.zip"),
        (Some(system("fedora", "41")), Rpm, "fedora:41", "no feed for rpm"),
        (None, Deb, "deb", "which distribution"),
        (None, Npm, "npm", "npm/all.zip"),
    ] {
        let coverage = feeds.coverage(distribution.as_ref(), ecosystem);
        assert!(!coverage.covered && coverage.name == name && coverage.detail.contains(detail), "{coverage:?}");
    }
}

#[test]
fn a_binary_package_is_judged_by_its_source_version() {
    let debian = system("debian", "12");
    let rocky = system("rocky", "9");
    let from = |version: &str, package| Package { source_version: Some(version.into()), ..package };
    let bsdutils = from("2.38-5", built_from(Deb, "bsdutils", "1:2.38-5", "util-linux"));
    assert_eq!(
        outcome(&feeds(&[advisory("A", "Debian:12", "util-linux", "0 <2.39-1")]), Some(&debian), &bsdutils),
        "A<2.39-1"
    );
    assert_eq!(package_key(Some(&debian), &bsdutils).unwrap(), "Debian:12/util-linux");

    let perl = feeds(&[advisory("A", "Rocky Linux:9", "perl", "0 <4:5.32-481")]);
    let errno =
        |version| outcome(&perl, Some(&rocky), &from(version, built_from(Rpm, "perl-Errno", "1.30-481", "perl")));
    assert_eq!(["5.32-480", "5.32-481"].map(errno), ["A<4:5.32-481", ""]);
}

#[test]
fn announcements_fold_into_the_records_of_their_cves() {
    let feeds = feeds(&[
        advisory("CVE-2024-0001", "Debian:12", "a", "0 <1.5"),
        advisory("CVE-2024-0002", "Debian:12", "a", "0 <0"),
        advisory("DSA-1-1", "Debian:12", "a", "0 <2")
            .with(json!({"related": ["CVE-2024-0001", "CVE-2024-0002", "CVE-2024-0003"]})),
        advisory("DSA-2-1", "Debian:12", "a", "0 <1.1"),
    ]);
    let at = |version| outcome(&feeds, Some(&system("debian", "12")), &Package::new(Deb, "a", version));
    assert_eq!(["0~1", "1.5", "2"].map(at), ["CVE-2024-0001<1.5 CVE-2024-0003<2 DSA-2-1<1.1", "CVE-2024-0003<2", ""]);
}

#[test]
fn each_distributions_rating_is_read() {
    let rating = |record: Value, id, version, ecosystem| {
        let found = feeds(&[record]).vulnerabilities(Some(&system(id, version)), &Package::new(ecosystem, "a", "1"));
        found.unwrap()[0].distribution_rating
    };
    let debian = |urgency| {
        advisory("A", "Debian:12", "a", "0").with_in_entry(json!({"ecosystem_specific": {"urgency": urgency}}))
    };
    assert_eq!(rating(debian("unimportant"), "debian", "12", Deb), Some(Severity::Negligible));
    assert_eq!(rating(debian("not yet assigned"), "debian", "12", Deb), None);
    let ubuntu =
        advisory("A", "Ubuntu:24.10", "a", "0").with(json!({"severity": [{"type": "Ubuntu", "score": "low"}]}));
    assert_eq!(rating(ubuntu, "ubuntu", "24.10", Deb), Some(Severity::Low));
    let alma = advisory("A", "AlmaLinux:9", "a", "0").with(json!({"summary": "Important: a security update"}));
    assert_eq!(rating(alma, "almalinux", "9", Rpm), Some(Severity::High));
}

#[test]
fn module_streams_must_agree() {
    let update = |id, stream: &str, fix: &str| {
        advisory(id, "AlmaLinux:9", "nodejs", &format!("0 <{fix}"))
            .with(json!({"summary": format!("Low: {stream} update")}))
    };
    let feeds = feeds(&[
        update("A", "nodejs", "16.9-1.el9"),
        update("B", "nodejs:18", "18.9-1.module_el9"),
        update("C", "nodejs:20", "20.9-1.module_el9"),
        update("D", "nodejs", "22.9-1.module_el9"),
    ]);
    let at = |version, stream: Option<&str>| {
        let package = Package { module_stream: stream.map(str::to_owned), ..Package::new(Rpm, "nodejs", version) };
        outcome(&feeds, Some(&system("almalinux", "9")), &package)
    };
    assert_eq!(at("16.1-1.el9", None), "A<16.9-1.el9");
    assert_eq!(at("18.1-1.module_el9", Some("nodejs:18:9010:abc")), "B<18.9-1.module_el9");
    assert_eq!(at("18.1-1.module_el9", None), "B<18.9-1.module_el9 D?");
}

#[test]
fn product_streams_must_agree() {
    let entries = [
        entry("Ubuntu:18.04:LTS", "a", "0 .."),
        entry("Ubuntu:Pro:18.04:LTS", "a", "0 <1+esm2"),
        entry("Ubuntu:Pro:FIPS-updates:18.04:LTS", "a", "0 <1.fips.2"),
    ];
    let ubuntu = feeds(&[json!({"id": "A", "affected": entries})]);
    let at = |version| outcome(&ubuntu, Some(&system("ubuntu", "18.04")), &Package::new(Deb, "a", version));
    assert_eq!(["1", "1+esm1", "1+esm2", "1.fips.1"].map(at), ["A", "A<1+esm2", "", "A<1.fips.2"]);

    let extended = feeds(&[advisory("A", "Red Hat:rhel_eus:9.2::baseos", "a", "0 <2")]);
    assert_eq!(outcome(&extended, Some(&system("rhel", "9.2")), &Package::new(Rpm, "a", "1")), "");
    let package = json!({"ecosystem": "Rocky Linux:9", "name": "a", "purl": "pkg:rpm/rocky-linux/a?distro=rocky-linux-9-sig-cloud"});
    let cloud = feeds(&[advisory("A", "", "", "0 <2-1.cloud").with_in_entry(json!({"package": package}))]);
    let at = |version| outcome(&cloud, Some(&system("rocky", "9")), &Package::new(Rpm, "a", version));
    assert_eq!(["1-1", "1-1.cloud"].map(at), ["", "A<2-1.cloud"]);
}

#[test]
fn only_kernel_packages_that_hold_no_kernel_are_headers() {
    for (ecosystem, name, source, expected) in [
        (Deb, "linux-libc-dev", "linux", true),
        (Deb, "libcpupower1", "linux", true),
        (Deb, "linux-headers-6.8.0-1-aws", "linux-aws", true),
        (Deb, "linux-image-6.1.0-9-amd64", "linux", false),
        (Deb, "libatm1", "linux-atm", false),
        (Deb, "util-linux", "util-linux", false),
        (Apk, "linux-headers", "linux-headers", true),
        (Apk, "linux-pam", "linux-pam", false),
        (Rpm, "kernel-headers", "kernel", true),
        (Rpm, "kernel-core", "kernel", false),
        (Rpm, "kernel", "kernel", false),
    ] {
        assert_eq!(is_kernel_headers(&built_from(ecosystem, name, "1", source)), expected, "{name}");
    }
}
