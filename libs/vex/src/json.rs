//! A walk through JSON that remembers where it is, so that a mistake is reported with its line and field.
//!
//! These formats are large and open to extension, so fields that Proofline does not use are passed over.

use crate::VexError;
use serde_json::{Value, value::RawValue};
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Node<'a> {
    pub value: &'a Value,
    /// A JSON Pointer.
    path: String,
    text: &'a str,
}

impl<'a> Node<'a> {
    pub fn root(value: &'a Value, text: &'a str) -> Self {
        Self { value, path: String::new(), text }
    }

    pub fn at(&self, key: &str) -> Self {
        Self { value: &self.value[key], path: format!("{}/{key}", self.path), text: self.text }
    }

    pub fn is_present(&self) -> bool {
        !self.value.is_null()
    }

    /// Nothing for an absent list.
    pub fn items(&self) -> Result<Vec<Self>, VexError> {
        let item = |(index, value)| Self { value, path: format!("{}/{index}", self.path), text: self.text };
        match self.value {
            Value::Array(values) => Ok(values.iter().enumerate().map(item).collect()),
            Value::Null => Ok(Vec::new()),
            _ => Err(self.error("expected a list")),
        }
    }

    pub fn text(&self) -> Option<&'a str> {
        self.value.as_str().map(str::trim).filter(|text| !text.is_empty())
    }

    pub fn required(&self) -> Result<&'a str, VexError> {
        self.text().ok_or_else(|| self.error(if self.is_present() { "expected text" } else { "it is missing" }))
    }

    pub fn texts(&self) -> Result<Vec<String>, VexError> {
        self.items()?.iter().map(|item| item.required().map(str::to_owned)).collect()
    }

    pub fn parsed<T: std::str::FromStr<Err: ToString>>(&self) -> Result<Option<T>, VexError> {
        let Some(text) = self.text() else { return Ok(None) };
        match text.to_ascii_lowercase().parse::<T>() {
            Ok(value) => Ok(Some(value)),
            Err(error) => Err(self.error(error)),
        }
    }

    pub fn error(&self, cause: impl ToString) -> VexError {
        // The error points at the deepest part of the path that exists.
        let mut place = self.text;
        for key in self.path.split('/').skip(1) {
            let Some(child) = child_text(place, key) else { break };
            place = child;
        }
        // `place` is a slice of the document, so the distance between their starts is its offset.
        let offset = place.as_ptr() as usize - self.text.as_ptr() as usize;
        let line = 1 + self.text[..offset].matches('\n').count();
        VexError::Field { line, field: self.path.trim_start_matches('/').to_owned(), cause: cause.to_string() }
    }
}

/// The text of one member of an object, or of one item of an array.
fn child_text<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    if let Ok(object) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) {
        return object.get(key).copied().map(RawValue::get);
    }
    let array: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    let index: usize = key.parse().ok()?;
    array.get(index).copied().map(RawValue::get)
}
