//! `proofline serve`, through its API, its console and `--server`.

mod access;
mod identity;
mod remote;
mod routes;
mod server;
mod watching;
