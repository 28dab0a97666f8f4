//! What handlers answer with.

use super::Answer;
use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, header};
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;

pub const JSON: &str = "application/json";

/// `T` is what the API's description says of it when it is JSON. It is `()` for one that never is.
pub struct Reply<T>(pub(super) Response, PhantomData<T>);

impl<T> Reply<T> {
    pub fn json(value: &T) -> Answer<Self>
    where
        T: Serialize,
    {
        Ok(Self::encoded(serde_json::to_vec(value)?))
    }

    /// JSON that has been written already.
    pub fn encoded(json: impl Into<Body>) -> Self {
        Self::other(JSON, json)
    }

    pub fn other(media_type: &'static str, body: impl Into<Body>) -> Self {
        let mut response = Response::new(body.into());
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        Self(response, PhantomData)
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Answer<Self> {
        self.0.headers_mut().insert(name, value.parse()?);
        Ok(self)
    }

    /// A download. The name may come from an image, so all but the plainest characters are replaced.
    pub fn saved_as(self, name: &str) -> Answer<Self> {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        self.with_header(header::CONTENT_DISPOSITION, &format!("attachment; filename=\"{name}\""))
    }
}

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
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        let Self { items, total, next, unread } = self;
        Page { items: items.into_iter().map(convert).collect(), total, next, unread }
    }

    pub fn try_map<U>(self, convert: impl FnMut(T) -> Answer<U>) -> Answer<Page<U>> {
        let Page { items, total, next, unread } = self.map(convert);
        Ok(Page { items: items.into_iter().collect::<Answer<_>>()?, total, next, unread })
    }
}
