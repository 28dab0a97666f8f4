//! For those who run the server.

use crate::serve::Server;
use crate::serve::audit_log::AuditEntry;
use crate::serve::http::{Answer, Call, NoQuery, Page, Problem, Reply, openapi};
use proofline_schemas::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;

pub const METRICS: &str = "text/plain; version=0.0.4";

pub fn alive(_: &Server) -> Answer<&'static str> {
    Ok("alive\n")
}

pub fn ready(server: &Server) -> Answer<&'static str> {
    server.monitor.is_ready().then_some("ready\n").ok_or_else(|| Problem::unavailable("starting or stopping"))
}

pub fn metrics(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    Ok(Reply::other(METRICS, call.server.monitor.render()))
}

pub fn description(_: &Call, _: NoQuery) -> Answer<Reply<serde_json::Value>> {
    Reply::json(&openapi::document())
}

#[derive(Deserialize, JsonSchema)]
pub struct AuditQuery {
    /// A date, or any time in the day (UTC). Today by default.
    day: Option<Timestamp>,
}

pub fn audit(call: &Call, query: AuditQuery) -> Answer<Reply<Page<AuditEntry>>> {
    Reply::json(
        &call.page(call.server.audit_log.entries(&call.site.tenant, query.day.unwrap_or_else(Timestamp::now))?)?,
    )
}
