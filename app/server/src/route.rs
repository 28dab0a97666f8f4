//! A route is its handler and its description in one value, and the handler's types are the description's schemas.

use crate::call::{Call, RequestBody};
use crate::problem::Answer;
use crate::reply::Reply;
use crate::state::Server;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use proofline_api::access::Scope;
use proofline_api::protocol::SCANNER;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::Value;

type GuardedHandler = Box<dyn Fn(&Call) -> Answer<Response> + Send + Sync>;
type Describe = fn(&mut SchemaGenerator) -> Schema;

pub enum Handler {
    /// A health check, which anyone may call.
    Open(fn(&Server) -> Answer<&'static str>),
    Guarded {
        scope: Scope,
        handle: GuardedHandler,
    },
}

/// A request header that a route reads.
pub struct Header {
    pub name: &'static str,
    pub meaning: &'static str,
}

pub struct Route {
    /// Its OpenAPI `operationId`, and its label in metrics. It never changes after a release.
    pub id: &'static str,
    pub method: Method,
    /// Its own, and then other spellings.
    pub paths: Vec<String>,
    pub summary: &'static str,
    pub handler: Handler,
    /// Only the route that opens a session takes the secret of a sign-in link.
    pub takes_link: bool,
    pub status: StatusCode,
    /// What it may answer with beside JSON.
    pub media_types: &'static [&'static str],
    pub header: Option<Header>,
    pub query: Describe,
    pub body: fn(&mut SchemaGenerator) -> Option<Value>,
    pub reply: Describe,
}

impl Route {
    fn new(id: &'static str, method: Method, path: &str, handler: Handler) -> Self {
        let route = Self {
            id,
            method,
            paths: Vec::new(),
            summary: "",
            handler,
            takes_link: false,
            status: StatusCode::OK,
            media_types: &[],
            header: None,
            query: SchemaGenerator::subschema_for::<()>,
            body: <()>::describe,
            reply: SchemaGenerator::subschema_for::<()>,
        };
        route.also_at(path)
    }

    pub fn health(id: &'static str, path: &str, handler: fn(&Server) -> Answer<&'static str>) -> Self {
        Self::new(id, Method::GET, path, Handler::Open(handler)).serves(&["text/plain"])
    }

    pub fn get<Q, R>(id: &'static str, path: &str, scope: Scope, handler: fn(&Call, Q) -> Answer<Reply<R>>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        R: JsonSchema + 'static,
    {
        let handle: GuardedHandler = Box::new(move |call| Ok(handler(call, call.query()?)?.response));
        Self {
            query: SchemaGenerator::subschema_for::<Q>,
            reply: SchemaGenerator::subschema_for::<R>,
            ..Self::new(id, Method::GET, path, Handler::Guarded { scope, handle })
        }
    }

    pub fn post<Q, B, R>(
        id: &'static str,
        path: &str,
        scope: Scope,
        handler: fn(&Call, Q, B) -> Answer<Reply<R>>,
    ) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        B: RequestBody + 'static,
        R: JsonSchema + 'static,
    {
        let handle: GuardedHandler = Box::new(move |call| Ok(handler(call, call.query()?, B::read(call)?)?.response));
        Self {
            query: SchemaGenerator::subschema_for::<Q>,
            body: B::describe,
            reply: SchemaGenerator::subschema_for::<R>,
            ..Self::new(id, Method::POST, path, Handler::Guarded { scope, handle })
        }
    }

    pub fn delete<Q, R>(id: &'static str, path: &str, scope: Scope, handler: fn(&Call, Q) -> Answer<Reply<R>>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        R: JsonSchema + 'static,
    {
        Self { method: Method::DELETE, ..Self::get(id, path, scope, handler) }
    }

    pub fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    /// A path with no slash at its start is under [`SCANNER`].
    pub fn also_at(mut self, path: &str) -> Self {
        let path = if path.starts_with('/') { path.to_owned() } else { format!("{SCANNER}/{path}") };
        self.paths.push(path);
        self
    }

    pub fn serves(self, media_types: &'static [&'static str]) -> Self {
        Self { media_types, ..self }
    }

    pub fn answers_with(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn reads_header(self, name: &'static str, meaning: &'static str) -> Self {
        Self { header: Some(Header { name, meaning }), ..self }
    }

    pub fn takes_sign_in_link(self) -> Self {
        Self { takes_link: true, ..self }
    }
}
