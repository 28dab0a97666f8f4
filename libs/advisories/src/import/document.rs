//! Tells what one file or zip member is.

use super::collection::Parsed;
use super::{FORMATS, ImportFault, Imported, osv};
use proofline_text::decode_text;
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::cell::OnceCell;
use std::collections::BTreeMap;

pub enum Document {
    Osv(Parsed),
    Cve(Parsed),
    /// EPSS and KEV, where one document is the whole source.
    Whole(Imported),
}

/// The text of one file or zip member, as it is offered to each feed format.
pub struct Input<'a> {
    pub text: &'a str,
    /// The keys of the JSON object. They are read only when a format asks for one.
    keys: OnceCell<BTreeMap<String, IgnoredAny>>,
}

impl<'a> Input<'a> {
    pub fn is_json_object(&self) -> bool {
        self.text.trim_start().starts_with('{')
    }

    /// Whether the text is a JSON object with this key. An object that does not parse is an error.
    pub fn has_key(&self, key: &str) -> Result<bool, ImportFault> {
        if !self.is_json_object() {
            return Ok(false);
        }
        if let Some(keys) = self.keys.get() {
            return Ok(keys.contains_key(key));
        }
        let keys: BTreeMap<String, IgnoredAny> = self.parse()?;
        Ok(self.keys.get_or_init(|| keys).contains_key(key))
    }

    pub fn parse<T: Deserialize<'a>>(&self) -> Result<T, ImportFault> {
        serde_json::from_str(self.text).map_err(ImportFault::damaged)
    }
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
    let input = Input { text: &text, keys: OnceCell::new() };
    for read_format in FORMATS {
        if let Some(document) = read_format(&input)? {
            return Ok(document);
        }
    }

    // No format wants the text, so it is either a broken feed or no feed at all.
    match text.trim_start().chars().next() {
        None if is_named_as_feed => Err(ImportFault::Empty),
        Some('{') => {
            osv::refuse_malformed(&input)?;
            Err(ImportFault::NotAFeed)
        }
        Some('<') if is_named_as_feed => Err(ImportFault::damaged("it is a web page, perhaps a server's error")),
        Some(first) if (is_named_json && first != '[') || name.ends_with(".zip") => {
            Err(ImportFault::damaged("it does not start as its name says"))
        }
        _ => Err(ImportFault::NotAFeed),
    }
}

/// Reads `null` as the default, since publishers write it for an empty list.
pub fn nullable<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}
