//! Reads a list of vulnerable functions, as JSON or as lines.

use anyhow::{Context, Result, ensure};
use proofline_schemas::evidence::SinkList;
use serde::Deserialize;
use std::collections::BTreeMap;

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

fn is_id(text: &str) -> bool {
    text.contains('-') && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_:.".contains(c))
}

fn lines(text: &str) -> Result<Vec<(String, Names)>> {
    const SEPARATORS: [char; 3] = [',', ';', '\t'];
    let unquoted = |field: &str| field.trim().trim_matches('"').to_owned();
    let rows = text.split(['\n', '\r']);
    let mut rows =
        rows.filter(|line| !line.trim_start().starts_with('#') && line.contains(char::is_alphanumeric)).peekable();
    rows.next_if(|heading| !heading.contains('-'));
    let row = |line: &str| {
        let (id, names) = line
            .trim()
            .split_once(SEPARATORS)
            .or_else(|| line.trim().split_once(' '))
            .with_context(|| format!("{line:?} names no function"))?;
        // A C++ signature has commas of its own.
        let names = if names.contains(['(', '<']) {
            vec![unquoted(names.trim_end_matches(SEPARATORS))]
        } else {
            names.split(SEPARATORS).map(unquoted).collect()
        };
        Ok((unquoted(id), Names::Many(names)))
    };
    rows.map(row).collect()
}

pub fn parse(text: &str) -> Result<SinkList> {
    let pairs = if text.trim_start().starts_with(['{', '[']) {
        let value: serde_json::Value = serde_json::from_str(text)?;
        match Document::deserialize(value).ok().context(r#"expected JSON such as {"CVE-2024-1234": ["name"]}"#)? {
            Document::Entry(entry) => vec![(entry.id, entry.sinks)],
            Document::Entries(entries) => entries.into_iter().map(|entry| (entry.id, entry.sinks)).collect(),
            Document::Map(map) => map.into_iter().collect(),
        }
    } else {
        lines(text)?
    };
    let mut list = SinkList::new();
    for (id, names) in pairs {
        ensure!(is_id(id.trim()), "{id:?} is not the id of a vulnerability, such as CVE-2024-1234");
        let names = match names {
            Names::One(name) => vec![name],
            Names::Many(names) => names,
        };
        let sinks = list.entry(id.trim().to_ascii_uppercase()).or_default();
        sinks.extend(names.iter().map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()));
        ensure!(!sinks.is_empty(), "{id} names no function");
    }
    ensure!(!list.is_empty(), "it is empty");
    Ok(list)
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
