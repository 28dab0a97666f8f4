//! Tells what one file or zip member is.

use super::collection::Parsed;
use super::{ImportFault, Imported, cve, epss, kev, osv};
use crate::decode_text;
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::collections::BTreeMap;

pub enum Document {
    Osv(Parsed),
    Cve(Parsed),
    /// EPSS and KEV, where one document is the whole source.
    Whole(Imported),
}

/// The name only decides whether something unreadable is a broken feed or a bystander, such as a README.
pub fn read(bytes: &[u8], name: &str) -> Result<Document, ImportFault> {
    let name = name.to_ascii_lowercase();
    let is_named_json = name.ends_with(".json");
    let is_named_as_feed = is_named_json || [".zip", ".csv", ".gz"].iter().any(|ending| name.ends_with(ending));
    let text = match decode_text(bytes) {
        Ok(text) => text,
        Err(error) if is_named_json || bytes.starts_with(b"{") || bytes.starts_with(b"#model") => {
            return Err(ImportFault::Encoding(error));
        }
        Err(_) if is_named_as_feed => return Err(ImportFault::damaged("it is neither text, zip nor gzip")),
        Err(_) => return Err(ImportFault::NotAFeed),
    };
    match text.trim_start().chars().next() {
        None if is_named_as_feed => Err(ImportFault::Empty),
        Some('{') => read_json(&text),
        Some(_) if epss::is_table(&text) => epss::read(&text).map(Document::Whole),
        Some('<') if is_named_as_feed => Err(ImportFault::damaged("it is a web page, perhaps a server's error")),
        Some(first) if (is_named_json && first != '[') || name.ends_with(".zip") => {
            Err(ImportFault::damaged("it does not start as its name says"))
        }
        _ => Err(ImportFault::NotAFeed),
    }
}

fn read_json(text: &str) -> Result<Document, ImportFault> {
    // Nearly every document is OSV, so that reading comes first and the others pay for a second pass.
    let as_osv = match parse::<osv::Advisory>(text) {
        Ok(advisory) if advisory.is_osv() => return osv::read(advisory).map(Document::Osv),
        other => other,
    };
    let keys: BTreeMap<String, IgnoredAny> = parse(text)?;
    let has = |key| keys.contains_key(key);
    if has("cveMetadata") {
        cve::read(parse(text)?).map(Document::Cve)
    } else if has("catalogVersion") {
        kev::read(parse(text)?).map(Document::Whole)
    } else if has("affected") || (has("id") && has("modified")) {
        Err(as_osv.err().unwrap_or_else(|| ImportFault::damaged("the record has no id")))
    } else {
        Err(ImportFault::NotAFeed)
    }
}

fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, ImportFault> {
    serde_json::from_str(text).map_err(ImportFault::damaged)
}

/// Reads `null` as the default, since publishers write it for an empty list.
pub fn nullable<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}
