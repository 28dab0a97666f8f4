use crate::sample::*;
use proofline_formats::diff::{diff, new_findings};
use proofline_schemas::inventory::{Component, Ecosystem, Package};

fn npm(name: &str, version: &str, layer: usize) -> Component {
    component(Package::new(Ecosystem::Npm, name, version), layer)
}

#[test]
fn each_change_is_classed_by_its_ecosystems_order_and_filed_under_its_layer() {
    let deb = |version, layer| component(Package::new(Ecosystem::Deb, "d", version), layer);
    let old = vec![
        npm("deleted", "1.0.0", 0),
        npm("gone", "1.0.0", 1),
        npm("two", "1.9.0", 1),
        npm("two", "3.0.0", 1),
        deb("1.0", 0),
        npm("m", "1.0.0", 0),
    ];
    let relicensed = Component { package: Package::new(Ecosystem::Npm, "m", "1.0.0"), ..npm("m", "1.0.0", 0) };
    let new =
        vec![npm("two", "1.10.0", 2), npm("two", "3.0.0", 2), deb("1.0~rc1", 2), npm("new", "1.0.0", 2), relicensed];
    let old = report_of(&[0, 1], old, Vec::new());
    let new = report_of(&[0, 2], new, Vec::new());
    let found = diff(&old, &new);
    let lines = found.layers.iter().map(|layer| {
        let changes = layer.changes.iter();
        let lines = changes.map(|change| format!("{} {}{}", change.kind.as_str(), change.name, change.fields.concat()));
        (layer.digest, lines.collect::<Vec<_>>().join(", "))
    });
    let expected =
        [(0, "metadata mlicenses"), (2, "added new, removed deleted, upgraded two, downgraded d"), (1, "removed gone")];
    assert_eq!(lines.collect::<Vec<_>>(), expected.map(|(index, changes)| (layer(index), changes.to_owned())));
    assert!(diff(&new, &new).layers.is_empty());
}

#[test]
fn a_finding_is_not_new_for_an_upgrade_or_for_getting_its_cve() {
    let was = npm("a", "1.0.0", 0);
    let is = npm("a", "1.1.0", 0);
    let other = npm("b", "1.0.0", 0);
    let old = vec![finding(&was, "CVE-1", &["DSA-1"]), finding(&was, "GHSA-2", &[]), finding(&was, "CVE-3", &[])];
    let new = vec![
        finding(&is, "CVE-1", &[]),
        finding(&is, "CVE-2", &["GHSA-2"]),
        finding(&is, "CVE-4", &["DSA-1", "CVE-1"]),
        finding(&other, "CVE-1", &[]),
    ];
    let old = report_of(&[0], vec![was], old);
    let new = report_of(&[0], vec![is, other], new);
    let named = |from, to| {
        new_findings(from, to).iter().map(|finding| format!("{} {}", finding.package, finding.id)).collect::<Vec<_>>()
    };
    assert_eq!(named(&old, &new), ["a CVE-4", "b CVE-1"]);
    assert_eq!(named(&new, &old), ["a CVE-3"]);
}
