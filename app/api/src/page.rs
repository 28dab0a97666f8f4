//! The wrappers that many answers share.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A part of a list.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "PageOf{T}")]
pub struct Page<T> {
    pub items: Vec<T>,
    /// How long the whole list is.
    pub total: usize,
    /// The `offset` of the next page, if there is one.
    pub next: Option<usize>,
    /// How many scans could not be looked into, so that the list may lack something of theirs.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unread: usize,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

impl<T> Page<T> {
    /// Up to `limit` items of a list, after the first `offset`.
    pub fn of(list: impl IntoIterator<Item = T>, offset: usize, limit: usize) -> Self {
        let mut list = list.into_iter().fuse();
        let before = list.by_ref().take(offset).count();
        let items: Vec<_> = list.by_ref().take(limit).collect();
        let after = list.count();
        let next = if after > 0 { Some(offset + limit) } else { None };
        Self { total: before + items.len() + after, items, next, unread: 0 }
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        let Self { items, total, next, unread } = self;
        Page { items: items.into_iter().map(convert).collect(), total, next, unread }
    }

    pub fn try_map<U, E>(self, convert: impl FnMut(T) -> Result<U, E>) -> Result<Page<U>, E> {
        let Self { items, total, next, unread } = self;
        let items = items.into_iter().map(convert).collect::<Result<_, _>>()?;
        Ok(Page { items, total, next, unread })
    }
}

/// A result, and what the command line would have printed beside it.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Noted{T}")]
pub struct Noted<T> {
    pub result: T,
    pub notes: Vec<String>,
}

#[cfg(test)]
mod tests {
    use super::Page;
    use serde_json::json;

    #[test]
    fn a_page_counts_the_whole_list_and_names_the_next_offset() {
        assert_eq!(json!(Page::of(0..5, 1, 2)), json!({"items": [1, 2], "total": 5, "next": 3}));
        assert_eq!(json!(Page::of(0..5, 3, usize::MAX)), json!({"items": [3, 4], "total": 5, "next": null}));
        assert_eq!(json!(Page::of(0..5, 9, 2)), json!({"items": [], "total": 5, "next": null}));
    }
}
