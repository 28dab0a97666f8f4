//! Every route of the API. Each file holds some handlers, and a function that lists their routes.

mod bench;
mod binaries;
mod exports;
mod fleet;
mod hooks;
mod inputs;
mod operation;
mod proofs;
mod requests;
mod scans;
mod session;
mod submission;

use crate::route::Route;

/// Where two types share a name, the OpenAPI document numbers them in this order. So a new line goes last.
const GROUPS: &[fn() -> Vec<Route>] = &[
    operation::routes,
    session::routes,
    requests::routes,
    hooks::routes,
    scans::routes,
    proofs::routes,
    exports::routes,
    fleet::routes,
    inputs::routes,
    binaries::routes,
    bench::routes,
];

pub fn all() -> Vec<Route> {
    GROUPS.iter().flat_map(|routes| routes()).collect()
}

pub fn openapi_document() -> serde_json::Value {
    crate::openapi::document(&all())
}
