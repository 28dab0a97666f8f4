//! A made-up report of any size, for the tests and the benchmark.

use proofline_schemas::Digest;
use proofline_schemas::inventory::*;
use proofline_schemas::report::Report;
use serde_json::{Value, json};

pub fn layer(index: usize) -> Digest {
    Digest::of(&[index as u8])
}

pub fn component(mut package: Package, in_layer: usize) -> Component {
    let debian = Distribution { id: "debian".into(), version: Some("12".into()), ..Default::default() };
    let has_even_name = package.name.len().is_multiple_of(2);
    let licenses = if has_even_name { ["MIT", "GPL-2+"] } else { ["MIT OR Zlib", "own \"licence\""] };
    package.licenses = licenses.map(String::from).to_vec();
    let purl = proofline_advisories::purl(Some(&debian), &package);
    let sha256 = Digest::of(package.name.as_bytes());
    let evidence =
        vec![Evidence { analyzer: "test".into(), path: format!("/a b/{}", package.name), sha256, member: None }];
    Component {
        evidence,
        ..Component::new(purl.clone().unwrap_or(format!("bin:{}", sha256.hex())), package, purl, layer(in_layer))
    }
}

pub fn finding(component: &Component, id: &str, aliases: &[&str]) -> Value {
    json!({
        "id": id, "key": Digest::of(format!("{id}{}", component.id).as_bytes()).hex(), "aliases": aliases, "summary": "a [link](x) {0}",
        "component": component.id, "package": component.package.name, "version": component.package.version, "purl": component.purl,
        "fixedVersion": "9", "score": 0.5, "severity": "high", "cvss": 7.5, "kev": false, "reachability": "unknown",
        "reachabilityReason": "no-sink-data", "reachabilityDetail": "", "tier": "T2", "status": "open", "proofRef": layer(9),
        "vex": {"status": "affected", "because": "", "tier": "T2", "gate": "allow", "contested": false},
    })
}

pub fn report_of(layers: &[usize], components: Vec<Component>, findings: Vec<Value>) -> Report {
    let layers: Vec<_> = layers.iter().map(|&index| json!({"digest": layer(index), "opaqueBytes": 0, "totalBytes": 1, "opaqueRatio": 0, "indicators": []})).collect();
    let time = "2025-01-31T12:00:00Z";
    let report = json!({
        "schema": "", "scanId": "0".repeat(32), "revision": 1, "image": "example.org/app:1", "imageDigest": layer(99), "platform": "linux/amd64",
        "createdAt": time, "proofRoot": layer(98), "score": 0.5, "verdict": "warn", "reasons": [], "distribution": {"id": "debian", "version": "12"},
        "components": components, "findings": findings, "closure": proofline_schemas::reach::Closure::default(),
        "entropy": {"schema": "", "generatedAt": time, "imageDigest": layer(99), "layers": layers, "imageOpaqueRatio": 0, "entropyPenalty": 0},
        "uncertainty": {"states": [], "aggregateTier": "T4", "riskScore": 0}, "unknowns": [], "feeds": [],
        "containment": {}, "unmatchedVex": [],
        "coverage": [{"kind": "file", "name": "/x", "covered": false, "detail": "damaged"}],
    });
    serde_json::from_value(report).unwrap()
}

/// Components of every ecosystem. Each needs the three before it, every second one is used and every fifth has a finding.
pub fn report(count: usize, version: &str) -> Report {
    let mut components = Vec::<Component>::new();
    for (index, &ecosystem) in Ecosystem::ALL.iter().cycle().take(count).enumerate() {
        let start = match ecosystem {
            Ecosystem::Npm => "@scope/",
            Ecosystem::Go => "example.org/Owner/",
            _ => "",
        };
        let mut package = Package::new(
            ecosystem,
            format!("{start}name{index}"),
            if ecosystem == Ecosystem::Generic { "" } else { version },
        );
        if ecosystem == Ecosystem::Maven {
            package.group = Some("org.example".into());
        }
        if ecosystem.is_operating_system() {
            package.version = format!("2:{version}-1");
            package.source_name = Some("source".into());
            package.architecture = Some("amd64".into());
        }
        let depends_on = components.iter().rev().take(3).map(|needed| needed.id.clone()).collect();
        components.push(Component { depends_on, used_by_entrypoint: index % 2 == 0, ..component(package, index % 3) });
    }
    let findings = components.iter().step_by(5).map(|component| finding(component, "CVE-2025-1", &[])).collect();
    report_of(&[0, 1, 2], components, findings)
}
