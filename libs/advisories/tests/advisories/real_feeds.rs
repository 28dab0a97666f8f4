//! The real feeds, against independent readings of them.

use crate::samples::{shared, snapshot, system};
use proofline_advisories::{Feeds, Imported, import};
use proofline_schemas::advisory::Vulnerability;
use proofline_schemas::inventory::{Ecosystem, Package};
use serde_json::Value;
use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

fn imported(path: &str) -> Vec<Imported> {
    import(&shared(&format!("feeds/{path}")), &|_, _| {}).unwrap()
}

static OSV: LazyLock<Vec<Imported>> = LazyLock::new(|| imported("osv"));

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn dpkg_status(image: &str) -> String {
    let layout = std::path::PathBuf::from(env::var("PROOFLINE_IMAGES").expect("PROOFLINE_IMAGES is set"));
    let blob = |descriptor: &Value| layout.join("blobs").join(descriptor["digest"].as_str().unwrap().replace(':', "/"));
    let json = |path| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
    let index = json(layout.join("index.json"));
    let mut manifests = index["manifests"].as_array().unwrap().iter();
    let manifest = manifests.find(|it| it["annotations"]["org.opencontainers.image.ref.name"] == image).unwrap();
    for layer in json(blob(manifest))["layers"].as_array().unwrap().iter().rev() {
        let mut tar = tar::Archive::new(flate2::read::MultiGzDecoder::new(fs::File::open(blob(layer)).unwrap()));
        let mut files = tar.entries().unwrap().map(Result::unwrap);
        if let Some(mut file) = files.find(|file| file.path().unwrap().ends_with("var/lib/dpkg/status")) {
            let mut status = String::new();
            file.read_to_string(&mut status).unwrap();
            return status;
        }
    }
    panic!("{image} has no dpkg database");
}

fn dpkg_packages(admin_dir: &Path) -> Vec<Package> {
    let format = "--showformat=${Package} ${Version} ${source:Package} ${source:Version}\n";
    let listing = output(Command::new("dpkg-query").arg("--admindir").arg(admin_dir).args(["--show", format]));
    let package = |line: &str| {
        let [name, version, source, source_version] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let source_name = Some(source.into());
        let source_version = Some(source_version.into());
        Package { source_name, source_version, ..Package::new(Ecosystem::Deb, name, version) }
    };
    listing.lines().map(package).collect()
}

fn assert_agrees_with_apt(status: &str, at_least: usize) {
    let admin_dir = tempfile::tempdir().unwrap();
    fs::write(admin_dir.path().join("status"), status).unwrap();
    let oracle = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/oracles/debian_findings.py");
    let expected = output(
        Command::new("/usr/bin/python3").arg(oracle).arg(shared("feeds/osv/Debian/all.zip")).arg(admin_dir.path()),
    );
    let expected: BTreeSet<String> = expected.lines().map(str::to_owned).collect();

    let feeds: Feeds = snapshot(&OSV);
    let mut found = BTreeSet::new();
    for package in dpkg_packages(admin_dir.path()) {
        let matches = feeds.check(Some(&system("debian", "12")), &package).unwrap();
        assert_eq!(matches.undecided, []);
        found.extend(matches.vulnerabilities.iter().map(|it| format!("{} {}", package.name, it.id)));
    }
    assert_eq!(found.symmetric_difference(&expected).collect::<Vec<_>>(), [""; 0]);
    assert!(found.len() >= at_least, "{}", found.len());
    println!("{} pairs", found.len());
}

#[test]
fn the_real_images_have_the_findings_that_apt_gives() {
    for image in ["base", "curl", "nginx", "redis"] {
        assert_agrees_with_apt(&dpkg_status(image), 40);
    }
}

/// The images are up to date, so only without their stable updates do they meet fixed versions and announcements.
#[test]
fn an_image_that_missed_its_updates_has_the_findings_that_apt_gives() {
    assert_agrees_with_apt(&dpkg_status("nginx").replace("deb12u", "deb12a"), 200);
}

#[test]
fn every_zip_becomes_one_source_named_for_its_ecosystem() {
    let mut folders: Vec<_> = fs::read_dir(shared("feeds/osv")).unwrap().map(|it| it.unwrap().file_name()).collect();
    folders.sort();
    let expected: Vec<_> = folders.iter().map(|folder| format!("osv/{}", folder.display())).collect();
    assert_eq!(OSV.iter().map(|source| source.name.clone()).collect::<Vec<_>>(), expected);

    let source = |name: &str| OSV.iter().find(|source| source.name == name).unwrap();
    let debian = source("osv/Debian");
    assert_eq!((debian.records, debian.as_of.to_string().split_at(10).0), (44_152, "2025-02-12"));
    assert!(debian.bytes.len() < 4 << 20);
    assert!(source("osv/Go").as_of.to_string().starts_with("2026-08"));
    assert!(source("osv/Go").warnings[0].contains("may be newer"));
    assert_eq!(imported("osv-samples").len(), 3);
}

#[test]
fn an_unpacked_zip_on_one_thread_gives_the_same_bytes() {
    let directory = tempfile::tempdir().unwrap();
    let zip = shared("feeds/osv/Alpine/all.zip");
    output(Command::new("/usr/bin/python3").args(["-m", "zipfile", "-e"]).arg(zip).arg(directory.path()));
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    assert!(one_thread.install(|| import(directory.path(), &|_, _| {})).unwrap() == imported("osv/Alpine/all.zip"));
}

/// OSV works its lists of versions out with its own code for each order, so they are an oracle for ours.
#[test]
fn versions_that_osv_lists_are_found_and_fixes_are_not() {
    const CASES_PER_ECOSYSTEM: usize = 600;
    const CASES: &str = r#"
import json, sys, zipfile
archive = zipfile.ZipFile(sys.argv[1])
for name in archive.namelist():
    record = json.loads(archive.read(name))
    entries = [it for it in record["affected"] if it["package"].get("ecosystem") == sys.argv[2]]
    for entry in [] if record.get("withdrawn") else entries:
        package, listed = entry["package"]["name"], entry.get("versions", [])
        events = [event for span in entry.get("ranges", []) if span["type"] != "GIT" for event in span["events"]]
        cases = [(version, True) for version in listed[:1] + listed[-1:]]
        if len(events) == 2 and "fixed" in events[1] and [it["package"]["name"] for it in entries].count(package) == 1:
            start, fix = events[0]["introduced"], events[1]["fixed"]
            if start not in ("0", fix):
                cases.append((start, True))
            # A second record for the same flaw may name a later fix.
            if fix not in listed and not any(alias.startswith("PYSEC") for alias in record.get("aliases", [])):
                cases.append((fix, False))
        for version, affected in cases:
            print(json.dumps([record["id"], package, version, affected]))
"#;
    let feeds = snapshot(&OSV);
    let mut wrong = Vec::new();
    let mut checked = 0;
    for (name, ecosystem, distribution) in [
        ("Alpine:v3.20", Ecosystem::Apk, Some(system("alpine", "3.20.3"))),
        ("AlmaLinux:9", Ecosystem::Rpm, Some(system("almalinux", "9.4"))),
        ("Rocky Linux:9", Ecosystem::Rpm, Some(system("rocky", "9.4"))),
        ("Ubuntu:16.04:LTS", Ecosystem::Deb, Some(system("ubuntu", "16.04"))),
        ("Maven", Ecosystem::Maven, None),
        ("npm", Ecosystem::Npm, None),
        ("PyPI", Ecosystem::PyPi, None),
        ("Go", Ecosystem::Go, None),
        ("NuGet", Ecosystem::NuGet, None),
        ("crates.io", Ecosystem::Cargo, None),
        ("RubyGems", Ecosystem::Gem, None),
    ] {
        assert!(feeds.coverage(distribution.as_ref(), ecosystem).covered, "{name}");
        let zip = shared(&format!("feeds/osv/{}/all.zip", name.split(':').next().unwrap()));
        let cases = output(Command::new("/usr/bin/python3").args(["-c", CASES]).arg(zip).arg(name));
        for case in cases.lines().step_by(1 + cases.lines().count() / CASES_PER_ECOSYSTEM) {
            let (id, package, version, affected): (String, String, String, bool) = serde_json::from_str(case).unwrap();
            let matches = feeds.check(distribution.as_ref(), &Package::new(ecosystem, package, version)).unwrap();
            let is_named = |found: &Vulnerability| {
                (found.id == id || found.aliases.contains(&id)) && found.records.iter().any(|cited| cited.id == id)
            };
            checked += 1;
            if matches.vulnerabilities.iter().any(is_named) != affected {
                wrong.push(format!("{name} {case}"));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert!(checked > 4_000, "{checked}");
}

#[test]
fn log4shell_has_its_published_facts() {
    let days =
        ["osv/Maven", "epss/epss_scores-2025-04-22.csv.gz", "kev/known_exploited_vulnerabilities-2025.08.25.json"];
    let feeds = snapshot(&days.map(imported).concat());
    let package = Package {
        group: Some("org.apache.logging.log4j".into()),
        ..Package::new(Ecosystem::Maven, "log4j-core", "2.14.1")
    };
    let found =
        feeds.vulnerabilities(None, &package).unwrap().into_iter().find(|it| it.id == "CVE-2021-44228").unwrap();
    assert_eq!(found.aliases, ["GHSA-jfh8-c2jp-5v3q"]);
    assert_eq!((found.fixed_version.as_deref(), found.cvss, found.kev), (Some("2.15.0"), "10".parse().ok(), true));
    let epss = shared("feeds/epss/epss_scores-2025-04-22.csv.gz");
    let row = output(Command::new("zgrep").arg("^CVE-2021-44228,").arg(epss));
    assert_eq!(found.epss, Some(row.split(',').nth(1).unwrap().parse().unwrap()));
}

#[test]
fn go_s_cve_records_name_the_functions_that_its_osv_records_do() {
    let package = Package::new(Ecosystem::Go, "stdlib", "go1.22.0 X:boringcrypto");
    let sinks_from = |sources: &[Imported]| -> Vec<String> {
        let found = snapshot(sources).vulnerabilities(None, &package).unwrap();
        found.into_iter().find(|it| it.id == "CVE-2024-24783").unwrap().sinks.into_iter().map(|it| it.name).collect()
    };
    let expected = ["crypto/x509.Certificate.Verify", "crypto/x509.Certificate.buildChains"];
    assert_eq!(sinks_from(&OSV), expected);
    let mut sources = imported("cve");
    assert_eq!(sources.iter().map(|source| source.records).collect::<Vec<_>>(), [58, 239, 272, 79]);
    sources.extend(crate::samples::sources(&[crate::samples::advisory("CVE-2024-24783", "Go", "stdlib", "0 ..")]));
    assert_eq!(sinks_from(&sources), expected);
}
