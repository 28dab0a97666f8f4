//! One request whose caller has been admitted.

mod body;
mod lookup;

pub use body::{Document, File, RequestBody};
pub use lookup::no_such_scan;

use crate::access::Caller;
use crate::problem::{Answer, Problem};
use crate::state::Server;
use axum::body::Body;
use axum::http::{HeaderMap, Uri, request};
use proofline_api::Page;
use proofline_api::protocol::MAX_PAGE_ITEMS;
use proofline_service::Instance;
use proofline_service::fleet::Window;
use schemars::JsonSchema;
use serde::{Deserialize, de::DeserializeOwned};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

const DEFAULT_PAGE_ITEMS: usize = 50;

/// The value of each `{name}` in a route's path.
pub type PathParameters = BTreeMap<String, String>;

pub struct Call<'a> {
    pub server: Arc<Server>,
    /// For the caller's tenant.
    pub instance: Instance,
    pub caller: Caller,
    pub uri: &'a Uri,
    headers: &'a HeaderMap,
    parameters: PathParameters,
    body: Cell<Body>,
    /// What the audit log should say that the request was about.
    pub subject: Cell<Option<String>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct NoQuery {}

#[derive(Deserialize, JsonSchema)]
pub struct Paging {
    /// How many items to give. 50 by default.
    #[schemars(range(min = 1, max = MAX_PAGE_ITEMS))]
    limit: Option<usize>,
    /// How many to pass over.
    offset: Option<u32>,
}

impl<'a> Call<'a> {
    pub fn new(
        server: Arc<Server>,
        caller: Caller,
        head: &'a request::Parts,
        parameters: PathParameters,
        body: Body,
    ) -> Self {
        Self {
            instance: server.instance.for_tenant(&caller.tenant),
            server,
            caller,
            uri: &head.uri,
            headers: &head.headers,
            parameters,
            body: Cell::new(body),
            subject: Cell::default(),
        }
    }

    /// A `{name}` of the route's path.
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.get(name).map(|value| value.as_bytes())
    }

    pub fn accepts(&self, media_type: &str) -> bool {
        String::from_utf8_lossy(self.header("accept").unwrap_or_default()).to_ascii_lowercase().contains(media_type)
    }

    pub fn query<Q: DeserializeOwned>(&self) -> Answer<Q> {
        match axum::extract::Query::try_from_uri(self.uri) {
            Ok(axum::extract::Query(query)) => Ok(query),
            Err(refusal) => Err(Problem::bad_request(refusal.body_text())),
        }
    }

    /// The part of a list that the query asks for.
    pub fn window(&self) -> Answer<Window> {
        let paging: Paging = self.query()?;
        let limit = paging.limit.unwrap_or(DEFAULT_PAGE_ITEMS);
        if !(1..=MAX_PAGE_ITEMS).contains(&limit) {
            return Err(Problem::bad_request(format!("limit must be from 1 to {MAX_PAGE_ITEMS}")));
        }
        Ok(Window { offset: paging.offset.unwrap_or_default() as usize, limit })
    }

    pub fn page<T>(&self, list: impl IntoIterator<Item = T>) -> Answer<Page<T>> {
        Ok(self.window()?.of(list))
    }
}
