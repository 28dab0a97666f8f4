//! The [`Service`](crate::Service) that asks a Proofline server.

mod call;
mod connection;
mod revision;
mod scanning;
mod service;
mod upload;

pub use connection::{Client, ClientOptions, client_builder, is_private};
