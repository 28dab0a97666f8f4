//! The HTTP API, and the server of the console.
//!
//! A request goes from the `listener` through the `router`, which has `access` admit its caller, to a handler in
//! `routes`. A handler reads the request, calls `proofline-service`, and writes the answer. `schedules` is what the
//! server does unasked.

mod access;
mod audit_log;
mod call;
mod concurrency_limit;
mod listener;
mod openapi;
mod problem;
mod reply;
mod reporters;
mod route;
mod router;
mod routes;
mod schedules;
mod startup;
mod state;
mod uploads;

pub use routes::openapi_document;
pub use startup::serve;
