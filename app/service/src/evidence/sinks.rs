//! Reads a list of vulnerable functions, as JSON or as lines.

use super::piece::{MAX_TEXT_BYTES, store};
use crate::instance::Instance;
use anyhow::{Context, Result, ensure};
use proofline_proof::canonical;
use proofline_schemas::evidence::{EvidenceKind, EvidenceRef, SinkList};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::Path;

const SEPARATORS: [char; 3] = [',', ';', '\t'];

#[derive(Deserialize)]
#[serde(untagged)]
enum Names {
    One(String),
    Many(Vec<String>),
}

#[derive(Deserialize)]
struct Entry {
    #[serde(alias = "cve", alias = "vulnerability")]
    id: String,
    #[serde(alias = "sink", alias = "function", alias = "functions", alias = "symbols")]
    sinks: Names,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Document {
    Entry(Entry),
    Entries(Vec<Entry>),
    Map(BTreeMap<String, Names>),
}

pub fn read(instance: &Instance, path: &Path) -> Result<EvidenceRef> {
    let text = proofline_text::read_text_within(path, MAX_TEXT_BYTES)?;
    let list = parse(&text).with_context(|| format!("{} is not a list of sinks", path.display()))?;
    store(instance, EvidenceKind::Sinks, String::new(), &canonical::to_vec(&list))
}

fn parse(text: &str) -> Result<SinkList> {
    let entries = if text.trim_start().starts_with(['{', '[']) { parse_json(text)? } else { parse_lines(text)? };
    let mut list = SinkList::new();
    for Entry { id, sinks } in entries {
        ensure!(is_id(id.trim()), "{id:?} is not the id of a vulnerability, such as CVE-2024-1234");
        let names = match sinks {
            Names::One(name) => vec![name],
            Names::Many(names) => names,
        };
        let listed = list.entry(id.trim().to_ascii_uppercase()).or_default();
        listed.extend(names.iter().map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()));
        ensure!(!listed.is_empty(), "{id} names no function");
    }
    ensure!(!list.is_empty(), "it is empty");
    Ok(list)
}

fn is_id(text: &str) -> bool {
    text.contains('-') && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_:.".contains(c))
}

fn parse_json(text: &str) -> Result<Vec<Entry>> {
    let value: serde_json::Value = serde_json::from_str(text)?;
    let document = Document::deserialize(value).ok().context(r#"expected JSON such as {"CVE-2024-1234": ["name"]}"#)?;
    Ok(match document {
        Document::Entry(entry) => vec![entry],
        Document::Entries(entries) => entries,
        Document::Map(map) => map.into_iter().map(|(id, sinks)| Entry { id, sinks }).collect(),
    })
}

fn parse_lines(text: &str) -> Result<Vec<Entry>> {
    let has_content = |line: &&str| !line.trim_start().starts_with('#') && line.contains(char::is_alphanumeric);
    let mut lines = text.split(['\n', '\r']).filter(has_content).peekable();
    // Every id has a hyphen, so a first line with none is a heading.
    lines.next_if(|line| !line.contains('-'));
    lines.map(parse_line).collect()
}

fn parse_line(line: &str) -> Result<Entry> {
    let fields = line.trim().split_once(SEPARATORS).or_else(|| line.trim().split_once(' '));
    let (id, names) = fields.with_context(|| format!("{line:?} names no function"))?;
    // A C++ signature has commas of its own.
    let names = if names.contains(['(', '<']) {
        vec![unquoted(names.trim_end_matches(SEPARATORS))]
    } else {
        names.split(SEPARATORS).map(unquoted).collect()
    };
    Ok(Entry { id: unquoted(id), sinks: Names::Many(names) })
}

fn unquoted(field: &str) -> String {
    field.trim().trim_matches('"').to_owned()
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_form_gives_the_same_list() {
        let expected = [("CVE-2024-1".to_owned(), ["a".to_owned(), "b".to_owned()].into())].into();
        for text in [
            r#"{"CVE-2024-1": ["b", "a"]}"#,
            r#"[{"id": "cve-2024-1", "functions": ["a"]}, {"cve": "CVE-2024-1", "sink": "b"}]"#,
            "Vulnerability;Function\r\n\"CVE-2024-1\";\"a\"\r\n;\r\n\r\ncve-2024-1;b;\r\n",
            "# ours\nCVE-2024-1 a\nCVE-2024-1\tb\n",
        ] {
            assert_eq!(parse(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn what_is_wrong_is_named() {
        for (text, cause) in [
            ("", "empty"),
            ("CVE-1-1", "names no function"),
            ("{", "line 1"),
            (r#"{"a b": "c"}"#, "not the id"),
            ("[1]", "expected JSON"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
