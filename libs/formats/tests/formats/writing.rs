use crate::sample::{layer, report};
use proofline_formats::*;
use proofline_schemas::Digest;
use serde_json::Value;

fn parse(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap()
}

#[test]
fn the_usage_view_refers_to_nothing_that_it_leaves_out() {
    let mut report = report(22, "1");
    let unused: Vec<_> =
        report.components.iter().skip(1).step_by(2).map(|component| format!("\"{}\"", component.id)).collect();
    let whole = parse(&cyclonedx(&report, Encoding::Json));
    keep_used(&mut report);
    let used = parse(&cyclonedx(&report, Encoding::Json));
    assert_eq!((report.components.len(), report.findings.len()), (11, 3));
    assert!(unused.iter().all(|id| whole.to_string().contains(id) && !used.to_string().contains(id)));
    assert_ne!(whole["serialNumber"], used["serialNumber"]);
}

#[test]
fn every_link_leads_into_a_fragment_that_another_image_would_share() {
    let mut report = report(22, "1");
    let LinkedBom { image, fragments } = cyclonedx_with_fragments(&report, Encoding::Json);
    let image = parse(&image);
    for (component, written) in report.components.iter().zip(image["components"].as_array().unwrap()) {
        let bytes = &fragments.iter().find(|fragment| fragment.layer == component.layer).unwrap().bytes;
        let fragment = parse(bytes);
        let (document, place) = written["externalReferences"][0]["url"].as_str().unwrap().split_once('#').unwrap();
        assert_eq!(document, format!("{}/1", fragment["serialNumber"].as_str().unwrap().replace("uuid", "cdx")));
        let place = percent_encoding::percent_decode_str(place).decode_utf8().unwrap();
        assert!(
            fragment["components"]
                .as_array()
                .unwrap()
                .iter()
                .any(|held| held["bom-ref"] == *place && held["name"] == written["name"])
        );
        assert!(image["externalReferences"].to_string().contains(&Digest::of(bytes).hex()));
    }
    report.image = "other".into();
    report.proof_root = layer(7);
    report.components[0].used_by_entrypoint = false;
    let others = cyclonedx_with_fragments(&report, Encoding::Json).fragments;
    assert!(others.iter().zip(&fragments).all(|(a, b)| a.bytes == b.bytes));
}

#[test]
fn the_index_has_its_documented_layout() {
    let report = report(2, "1");
    let mut expected = [
        &b"BOMINDEX\x01\0\0\0"[..],
        &layer(99).0,
        &1_738_324_800i64.to_le_bytes(),
        b"\x03\0\0\0\x02\0\0\0",
        &layer(0).0,
        &layer(1).0,
        &layer(2).0,
    ]
    .concat();
    for id in [&report.components[1].id, &report.components[0].id] {
        expected.extend([&[id.len() as u8, 0, 0, 0], id.as_bytes()].concat());
    }
    // From the Roaring format's specification: cookie 12346, the count of containers, key and size less one, offset, values.
    let only = |value| [18, 0, 0, 0, 0x3a, 0x30, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, value, 0];
    expected.extend([&only(1)[..], &only(0), &[8, 0, 0, 0, 0x3a, 0x30, 0, 0, 0, 0, 0, 0], &only(0)].concat());
    assert_eq!(bom_index(&report), expected);
}

#[test]
fn an_advisorys_words_are_no_link_or_placeholder_in_sarif() {
    let run = &parse(&sarif(&report(6, "1")))["runs"][0];
    assert_eq!(run["tool"]["driver"]["rules"][0]["help"]["text"], r"a \[link\](x) {{0}}");
    assert_eq!(run["results"][0]["locations"][0]["physicalLocation"]["artifactLocation"]["uri"], "a%20b/name0");
    assert_eq!((run["results"].as_array().unwrap().len(), &run["results"][1]["ruleIndex"]), (2, &0.into()));
}

#[cfg(feature = "shared-data")]
mod published_schemas {
    use super::*;
    use std::io::Write;
    use std::process::{Command, Stdio};

    fn schemas() -> String {
        format!("{}/data/schemas", std::env::var("PROOFLINE_SHARED").unwrap())
    }

    fn pipe(command: &mut Command, input: &[u8]) -> String {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{command:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[test]
    fn every_json_output_is_valid_with_many_components_or_none() {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/oracles/validate_stdin.py");
        for report in [report(11, "1.0+x"), report(0, "")] {
            let LinkedBom { image: linked, fragments } = cyclonedx_with_fragments(&report, Encoding::Json);
            let boms = [linked].into_iter().chain(fragments.into_iter().take(1).map(|fragment| fragment.bytes));
            let others = [
                ("spdx-2.3/spdx-schema.json", spdx2(&report)),
                ("spdx-3.0.1/schema.json", spdx3(&report)),
                ("sarif/sarif-schema-2.1.0.json", sarif(&report)),
            ];
            for (schema, bytes) in boms.map(|bom| ("cyclonedx/bom-1.6.schema.json", bom)).chain(others) {
                pipe(Command::new("python3").arg(script).arg(format!("{}/{schema}", schemas())), &bytes);
            }
        }
    }

    #[test]
    fn protoc_finds_each_value_of_the_json_in_a_field_of_the_schema() {
        fn strings<'a>(value: &'a Value, found: &mut Vec<&'a Value>) {
            match value {
                Value::String(_) => found.push(value),
                Value::Array(items) => items.iter().for_each(|item| strings(item, found)),
                Value::Object(members) => {
                    let is_text = |(key, _): &(&String, _)| {
                        !["type", "alg", "severity", "bomFormat", "timestamp"].contains(&key.as_str())
                    };
                    members.iter().filter(is_text).for_each(|(_, item)| strings(item, found));
                }
                _ => {}
            }
        }
        let report = report(11, "1");
        let mut protoc = Command::new("protoc");
        let mut expected = Vec::new();
        protoc.args(["--decode=cyclonedx.v1_6.Bom", "bom-1.6.proto", "-I", &format!("{}/cyclonedx", schemas())]);
        let text = pipe(&mut protoc, &cyclonedx(&report, Encoding::Protobuf));
        let json = parse(&cyclonedx(&report, Encoding::Json));
        strings(&json, &mut expected);
        let mut expected: Vec<_> = expected.iter().map(ToString::to_string).collect();
        let mut decoded: Vec<_> = text
            .lines()
            .filter_map(|line| line.split_once(": "))
            .map(|(_, value)| value)
            .filter(|value| value.starts_with('"'))
            .collect();
        expected.sort();
        decoded.sort();
        assert_eq!(decoded, expected);
        assert!(
            !text.lines().any(|line| line.trim_start().starts_with(|first: char| first.is_ascii_digit())),
            "{text}"
        );
        for line in [
            "seconds: 1738324800",
            "score: 7.5",
            "SEVERITY_HIGH",
            "CLASSIFICATION_OPERATING_SYSTEM",
            "HASH_ALG_SHA_256",
            "purl: \"pkg:npm/%40scope/name4@1\"",
            "group: \"org.example\"",
        ] {
            assert!(text.contains(line), "{line}");
        }
    }
}
