//! The purls that packages get.

use crate::samples::system;
use proofline_advisories::purl;
use proofline_schemas::inventory::{Ecosystem::*, Package};

#[test]
fn system_packages_carry_their_architecture_release_and_source() {
    for (ecosystem, id, version, source_version, expected) in [
        (
            Deb,
            "debian",
            "1:2.3-5+b1",
            Some("2.3-5"),
            "pkg:deb/debian/lib@1:2.3-5%2Bb1?arch=x&distro=debian-9&upstream=src%402.3-5",
        ),
        (Apk, "alpine", "1.2-r0", None, "pkg:apk/alpine/lib@1.2-r0?arch=x&distro=alpine-9&upstream=src"),
        (
            Rpm,
            "rhel",
            "1:3-1.el9",
            None,
            "pkg:rpm/redhat/lib@3-1.el9?arch=x&distro=rhel-9&epoch=1&upstream=src-3-1.el9.src.rpm",
        ),
    ] {
        let package = Package {
            architecture: Some("x".into()),
            source_name: Some("src".into()),
            source_version: source_version.map(str::to_owned),
            ..Package::new(ecosystem, "lib", version)
        };
        assert_eq!(purl(Some(&system(id, "9")), &package).unwrap(), expected);
    }
}

#[test]
fn language_packages_follow_their_types_rules() {
    for (ecosystem, name, version, expected) in [
        (Npm, "@babel/core", "7.0.0", Some("pkg:npm/%40babel/core@7.0.0")),
        (Go, "example.org/a/v2", "v2.0.0+incompatible", Some("pkg:golang/example.org/a/v2@v2.0.0%2Bincompatible")),
        (PyPi, "Typing_Extensions", "", Some("pkg:pypi/typing-extensions")),
        (Maven, "no-group", "1", None),
        (Generic, "tool", "1", None),
    ] {
        assert_eq!(purl(None, &Package::new(ecosystem, name, version)).as_deref(), expected);
    }
}
