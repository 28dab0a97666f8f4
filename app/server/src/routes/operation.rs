//! For those who run the server.

use crate::call::{Call, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use crate::state::Server;
use proofline_api::Page;
use proofline_api::access::{AuditEntry, Scope};
use proofline_schemas::Timestamp;
use proofline_worker::METRICS_MEDIA_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;

pub fn routes() -> Vec<Route> {
    vec![
        Route::health("health_/healthz", "/healthz", alive).summary("Whether the process is alive").also_at("healthz"),
        Route::health("health_/readyz", "/readyz", ready).summary("Whether it takes requests").also_at("readyz"),
        Route::get("operation_metrics", "/metrics", Scope::Metrics, metrics)
            .summary("Metrics for Prometheus")
            .also_at("metrics")
            .serves(&[METRICS_MEDIA_TYPE]),
        Route::get("operation_description", "openapi.json", Scope::Read, description).summary("This document"),
        Route::get("operation_audit", "audit", Scope::Audit, audit).summary("The tenant's audit log of one day"),
    ]
}

fn alive(_: &Server) -> Answer<&'static str> {
    Ok("alive\n")
}

fn ready(server: &Server) -> Answer<&'static str> {
    if server.monitor.is_ready() { Ok("ready\n") } else { Err(Problem::unavailable("starting or stopping")) }
}

fn metrics(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    Ok(Reply::other(METRICS_MEDIA_TYPE, call.server.monitor.render()))
}

fn description(_: &Call, _: NoQuery) -> Answer<Reply<serde_json::Value>> {
    Reply::json(&super::openapi_document())
}

#[derive(Deserialize, JsonSchema)]
struct AuditQuery {
    /// A date, or any time in the day (UTC). Today by default.
    day: Option<Timestamp>,
}

fn audit(call: &Call, query: AuditQuery) -> Answer<Reply<Page<AuditEntry>>> {
    let day = query.day.unwrap_or_else(Timestamp::now);
    let entries = call.server.audit_log.entries(&call.instance.tenant, day)?;
    Reply::json(&call.page(entries)?)
}
