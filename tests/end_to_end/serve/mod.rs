//! `proofline serve`, through its API, its console and `--server`.

mod access;
#[cfg(feature = "shared-data")]
mod console;
#[cfg(feature = "shared-data")]
mod fuzzing;
mod identity;
mod load;
mod remote;
mod routes;
mod server;
mod watching;
