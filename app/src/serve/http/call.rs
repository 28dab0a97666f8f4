//! One request that has been admitted.

use super::{Answer, Page, Problem};
use crate::serve::Server;
use crate::serve::access::Caller;
use crate::site::Site;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, Uri, header, request::Parts};
use futures_util::StreamExt;
use proofline_catalog::Reader;
use schemars::JsonSchema;
use serde::{Deserialize, de::DeserializeOwned};
use std::cell::Cell;
use std::io::Write;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

const PAGE_ITEMS: usize = 50;
const MAX_PAGE_ITEMS: usize = 1000;
/// For each part of a body, not for the whole.
const BODY_PATIENCE: Duration = Duration::from_secs(60);

pub struct Call<'a> {
    pub server: Arc<Server>,
    /// The caller's tenant's.
    pub site: Site,
    pub caller: Caller,
    pub uri: &'a Uri,
    headers: &'a HeaderMap,
    parameters: Vec<(String, String)>,
    body: Cell<Body>,
    /// What the audit log should say that the request was about.
    pub subject: Cell<Option<String>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Paging {
    /// How many items to give. 50 by default.
    #[schemars(range(min = 1, max = MAX_PAGE_ITEMS))]
    limit: Option<usize>,
    /// How many to pass over.
    offset: Option<u32>,
}

impl<'a> Call<'a> {
    pub(super) fn new(
        server: Arc<Server>,
        caller: Caller,
        parts: &'a Parts,
        parameters: Vec<(String, String)>,
        body: Body,
    ) -> Self {
        let (site, body, subject) = (server.site_of(&caller.tenant), Cell::new(body), Cell::default());
        Self { server, site, caller, uri: &parts.uri, headers: &parts.headers, parameters, body, subject }
    }

    /// Unlike a command's, it does not wait for the processors.
    pub fn catalog(&self) -> anyhow::Result<Reader<'_>> {
        Ok(Reader { log: self.site.log()?, tenant: &self.site.tenant })
    }

    /// A `{name}` of the route's path.
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value)
    }

    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.get(name).map(|value| value.as_bytes())
    }

    pub fn accepts(&self, media_type: &str) -> bool {
        String::from_utf8_lossy(self.header("accept").unwrap_or_default()).to_ascii_lowercase().contains(media_type)
    }

    pub fn query<Q: DeserializeOwned>(&self) -> Answer<Q> {
        let query = axum::extract::Query::try_from_uri(self.uri);
        query.map(|query| query.0).map_err(|refusal| Problem::bad_request(refusal.body_text()))
    }

    /// The part of a list that the query asks for.
    pub fn page<T>(&self, all: impl IntoIterator<Item = T>) -> Answer<Page<T>> {
        let Paging { limit, offset } = self.query()?;
        let (limit, offset) = (limit.unwrap_or(PAGE_ITEMS), offset.unwrap_or_default() as usize);
        if !(1..=MAX_PAGE_ITEMS).contains(&limit) {
            return Err(Problem::bad_request(format!("limit must be from 1 to {MAX_PAGE_ITEMS}")));
        }
        let mut all = all.into_iter().fuse();
        let before = all.by_ref().take(offset).count();
        let (items, after) = (Vec::from_iter(all.by_ref().take(limit)), all.count());
        Ok(Page { total: before + items.len() + after, next: (after > 0).then_some(offset + limit), items, unread: 0 })
    }

    /// Copies the body, and returns its size. It is read only here, so a caller that is refused costs no memory.
    pub(super) fn receive(&self, out: &mut dyn Write, limit_mib: NonZeroU32) -> Answer<u64> {
        let limit = u64::from(limit_mib.get()) << 20;
        let too_large =
            || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over the limit of {limit_mib} MiB"));
        let stated = self.headers.get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        if stated.is_some_and(|stated: u64| stated > limit) {
            return Err(too_large());
        }
        let (runtime, mut parts, mut size) =
            (tokio::runtime::Handle::current(), self.body.take().into_data_stream(), 0);
        let stalled = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body stopped arriving");
        while let Some(part) =
            runtime.block_on(async { tokio::time::timeout(BODY_PATIENCE, parts.next()).await }).map_err(stalled)?
        {
            let part = part.map_err(|_| Problem::bad_request("the body is cut short"))?;
            size += part.len() as u64;
            if size > limit {
                return Err(too_large());
            }
            out.write_all(&part)?;
        }
        Ok(size)
    }
}
