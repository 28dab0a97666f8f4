use super::codec::{Codec, FILES, prefix};
use super::*;
use apache_avro::Schema;
use apache_avro::schema_compatibility::{Compatibility, SchemaCompatibility};

fn versions(event: &str) -> Vec<Schema> {
    FILES.iter().filter(|(name, _)| *name == event).map(|(_, text)| Schema::parse_str(text).unwrap()).collect()
}

fn reads_fully(writer: &Schema, reader: &Schema) -> bool {
    matches!(SchemaCompatibility::can_read(writer, reader), Ok(Compatibility::Full))
}

fn fingerprint(schema: &Schema) -> String {
    const_hex::encode(&prefix(schema)[2..])
}

const RELEASED: &str = include_str!("../../avro/released.txt");

/// With `UPDATE_SCHEMAS=1` it writes the files: a new version where the newest is released, otherwise in its place.
#[test]
fn the_newest_schema_file_of_each_event_matches_its_type() {
    for (event, derived) in derived_schemas() {
        let versions = versions(event);
        let newest = versions.last().map(fingerprint);
        if newest == Some(fingerprint(&derived)) {
            continue;
        }
        assert!(std::env::var_os("UPDATE_SCHEMAS").is_some(), "{event} changed: run this test with UPDATE_SCHEMAS=1");
        let needs_new_version = newest.is_none_or(|newest| RELEASED.contains(&newest));
        let version = if needs_new_version { versions.len() + 1 } else { versions.len() };
        let path = format!("{}/avro/{event}.v{version}.avsc", env!("CARGO_MANIFEST_DIR"));
        std::fs::write(path, serde_json::to_string_pretty(&derived).unwrap() + "\n").unwrap();
    }
}

#[test]
fn every_released_schema_is_still_compiled_in() {
    for line in RELEASED.lines().filter(|line| !line.starts_with('#')) {
        let (event, released) = line.split_once(' ').unwrap();
        assert!(versions(event).iter().any(|schema| fingerprint(schema) == released), "{line} was edited or removed");
    }
}

#[test]
fn every_version_of_an_event_reads_every_other() {
    for event in NAMES {
        let versions = versions(event);
        for (writer, reader) in versions.iter().flat_map(|writer| versions.iter().map(move |reader| (writer, reader))) {
            assert!(
                reads_fully(writer, reader),
                "{event}: {} cannot read {}",
                fingerprint(reader),
                fingerprint(writer)
            );
        }
    }
}

const V1: &str = r#"{"type": "record", "name": "Note", "fields": [{"name": "text", "type": "string"}]}"#;

fn with_field(field: &str) -> String {
    V1.replace("}]}", &format!("}}, {field}]}}"))
}

#[test]
fn a_new_field_with_no_default_is_incompatible() {
    let changed = Schema::parse_str(&with_field(r#"{"name": "count", "type": "int"}"#)).unwrap();
    assert!(!reads_fully(&Schema::parse_str(V1).unwrap(), &changed));
}

#[test]
fn an_event_written_with_a_past_schema_decodes_with_the_new_defaults() {
    mod v1 {
        #[derive(serde::Serialize)]
        pub struct Note {
            pub text: &'static str,
        }
    }
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Note {
        text: String,
        count: i32,
    }
    let bytes = Codec::new(&[V1]).unwrap().write(&v1::Note { text: "old" }).unwrap();
    let codec = Codec::new(&[V1, &with_field(r#"{"name": "count", "type": "int", "default": 7}"#)]).unwrap();
    assert_eq!(codec.read::<Note>(&bytes).unwrap().unwrap(), Note { text: "old".into(), count: 7 });
}

#[test]
fn cut_foreign_and_oversized_events_are_errors() {
    let header = Header { id: Digest::of(b""), context: Context::shared(), node: None, causes: Vec::new() };
    let mut envelope = Envelope { header, body: DeadLetterRetried { id: "x".into() } };
    let bytes = encode(&envelope).unwrap();
    assert_eq!(decode::<DeadLetterRetried>(&bytes).unwrap(), envelope);
    assert!(matches!(decode::<DeadLetter>(&bytes), Err(CodecError::UnknownSchema(_))));
    assert!((0..bytes.len()).all(|cut| decode::<DeadLetterRetried>(&bytes[..cut]).is_err()));
    envelope.body.id = "x".repeat(MAX_EVENT_BYTES);
    assert!(matches!(encode(&envelope), Err(CodecError::TooLarge { .. })));
}
