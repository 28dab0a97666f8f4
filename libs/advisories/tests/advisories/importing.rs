//! Files as they arrive: sound, saved by other programs, or broken.

use crate::samples::*;
use proofline_advisories::{FeedError, ImportFault, Source, import};
use proofline_schemas::Score;
use serde_json::json;
use std::fs;
use std::io::Write;
use std::sync::Mutex;

const EPSS: &str =
    "#model_version:v1,score_date:2025-04-22T12:55:00+0000\ncve,epss,percentile\nCVE-2024-0001,0.00043,0.1\n";
const KEV: &str = r#"{"catalogVersion": "1", "dateReleased": "2025-08-25T17:04:19.9796Z",
"count": 1, "vulnerabilities": [{"cveID": "CVE-2024-0001"}]}"#;

fn record() -> String {
    format!("{:#}", advisory("A", "npm", "pad", "0 ..").with(json!({"summary": "café"})))
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_way_a_file_was_saved_does_not_change_its_source() {
    for text in [EPSS, KEV, &record()] {
        let clean = import_file("feed", text.as_bytes()).unwrap();
        let windows = format!("\u{feff}{}\r\n\r\n", text.replace('\n', "\r\n"));
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            windows.clone().into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            gzip(text),
        ] {
            assert_eq!(import_file("feed", &bytes).unwrap(), clean);
        }
    }
    let spreadsheet =
        "#model_version:v1;score_date:2025-04-22T12:55:00Z;\nCVE;EPSS;Percentile\n;;\n\"cve-2024-0001\";4,3E-04;0,1";
    assert_eq!(import_file("a.csv", spreadsheet.as_bytes()).unwrap(), import_file("a.csv", EPSS.as_bytes()).unwrap());
}

#[test]
fn a_broken_feed_is_one_error_that_names_file_and_cause() {
    let archive = zip(&[advisory("A", "npm", "pad", "0 ..")]);
    let mut flipped = archive.clone();
    flipped[archive.windows(3).position(|bytes| bytes == b"pad").unwrap()] = b'b';
    let cases: [(&str, Vec<u8>, &str); 14] = [
        ("all.zip", vec![], "is empty"),
        ("all.zip", zip(&[]), "is empty"),
        ("all.zip", archive[..archive.len() / 2].to_vec(), "cut short"),
        ("all.zip", flipped, "member \"0.json\""),
        ("all.zip", zip(&[json!({"id": "A", "affected": 3})]), "member \"0.json\": invalid type"),
        ("all.zip", b"<html>Not found</html>".to_vec(), "web page"),
        ("a.json", record().as_bytes()[..60].to_vec(), "EOF"),
        ("a.json", b"{\n\"id\": \"caf\xe9\"}".to_vec(), "line 2 is not UTF-8"),
        ("a.json", br#"{"name": "a package"}"#.to_vec(), "holds no OSV record"),
        ("kev.json", KEV.replace(r#"{"cveID": "CVE-2024-0001"}"#, "").into(), "lists nothing"),
        ("e.csv.gz", gzip(EPSS)[..40].to_vec(), "cut short"),
        ("e.csv", EPSS[..EPSS.len() - 7].into(), "line 3 does not have the header's columns"),
        ("e.csv", EPSS.replace("0.00043", "43").into(), "line 3 has no score"),
        ("e.csv", EPSS.split_once('\n').unwrap().1.into(), "has no date"),
    ];
    for (name, bytes, cause) in cases {
        let message = import_file(name, &bytes).unwrap_err().to_string();
        assert!(message.contains(name) && message.contains(cause), "{message}");
    }
    assert!(matches!(import("no/such/feed".as_ref(), &|_, _| {}).unwrap_err().fault, ImportFault::Unreadable(_)));
}

#[test]
fn a_directory_gives_each_feed_in_it_and_groups_loose_records() {
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path();
    assert!(matches!(import(root, &|_, _| {}).unwrap_err().fault, ImportFault::NotAFeed));
    fs::create_dir(root.join("deep")).unwrap();
    std::os::unix::fs::symlink(root, root.join("deep/loop")).unwrap();
    let loose = advisory("B", "PyPI", "p", "0 ..").to_string();
    for (name, text) in
        [("e.csv", EPSS), ("deep/k.json", KEV), ("a.json", &record()), ("b.json", &loose), ("README", "Hi")]
    {
        fs::write(root.join(name), text).unwrap();
    }
    let reports = Mutex::new(Vec::new());
    let imported = import(root, &|done, total| reports.lock().unwrap().push((done, total))).unwrap();
    let listed: Vec<_> = imported.iter().map(|it| format!("{} {}", it.name, &it.as_of.to_string()[..10])).collect();
    assert_eq!(listed, ["epss 2025-04-22", "kev 2025-08-25", "osv/PyPI 2025-01-02", "osv/npm 2025-01-02"]);
    assert!(imported[0].warnings[0].contains("README"));
    assert!(reports.into_inner().unwrap().last().is_some_and(|&(done, total)| done == total && total > 0));

    let feeds = snapshot(&imported);
    assert_eq!((feeds.epss("CVE-2024-0001"), feeds.in_kev("CVE-2024-0001")), (Some(Score::from_millionths(430)), true));
    assert_eq!((feeds.epss("CVE-2024-0002"), feeds.in_kev("CVE-2024-0002")), (None, false));

    fs::write(root.join("deep/cut.json"), &loose[..20]).unwrap();
    assert!(import(root, &|_, _| {}).unwrap_err().path.ends_with("deep/cut.json"));
}

#[test]
fn a_zip_covers_only_the_ecosystem_that_most_of_its_records_name() {
    let both = |a, b| json!({"id": "A", "affected": [entry(a, "p", "0 .."), entry(b, "p", "0 ..")]});
    let names = |documents: &[_]| sources(documents).into_iter().map(|source| source.name).collect::<Vec<_>>();
    let records = [both("npm", "PyPI"), advisory("B", "PyPI", "q", "0 ..")];
    assert_eq!(names(&records), ["osv/PyPI"]);
    assert!(!feeds(&records).coverage(None, proofline_schemas::inventory::Ecosystem::Npm).covered);
    assert_eq!(names(&[both("Chainguard", "Wolfi")]), ["osv/Wolfi"]);
}

#[test]
fn the_later_copy_of_a_record_wins_in_any_order() {
    let old = advisory("A", "npm", "p", "0 ..");
    let new = advisory("A", "npm", "p", "0 <2");
    let new = new.with(json!({"modified": "2025-02-01T00:00:00Z"}));
    assert_eq!(sources(&[old.clone(), new.clone()]), sources(std::slice::from_ref(&new)));
    assert_eq!(sources(&[new.clone(), old]), sources(&[new]));
}

#[test]
fn a_blob_that_is_cut_or_from_a_later_release_is_refused() {
    let imported = import_file("a.json", record().as_bytes()).unwrap().remove(0);
    let open = |bytes: &[u8]| Source::open(imported.describe(), bytes.to_vec().into()).unwrap_err();
    for length in 0..imported.bytes.len() {
        assert_eq!(open(&imported.bytes[..length]), FeedError::Damaged { name: "osv/npm".into() });
    }
    assert!(matches!(open(b"proofline-feed\n\x02"), FeedError::NewerFormat { format: 2, .. }));
}
