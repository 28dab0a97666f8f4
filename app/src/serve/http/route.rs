//! A route is its handler and its description in one value, and the handler's types are the description's schemas.

use super::openapi::Schemas;
use super::reply::JSON;
use super::{Answer, Call, Problem, Reply};
use crate::serve::access::Scope;
use crate::serve::api::SCANNER;
use crate::serve::{Server, uploads::Scratch};
use axum::http::{Method, StatusCode};
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::path::PathBuf;

type Describe = fn(&mut Schemas) -> Value;
type Erased = Box<dyn Fn(&Call) -> Answer<Response> + Send + Sync>;

pub enum Handler {
    /// A health check.
    Open(fn(&Server) -> Answer<&'static str>),
    Guarded(Scope, Erased),
}

pub struct Route {
    pub method: Method,
    /// Its own, and then other spellings.
    pub paths: Vec<String>,
    /// Its handler's module and name.
    pub name: String,
    pub summary: &'static str,
    pub handler: Handler,
    /// Only the route that opens a session takes the secret of a sign-in link.
    pub takes_link: bool,
    pub status: StatusCode,
    /// What it may answer with beside JSON.
    pub media_types: &'static [&'static str],
    /// The name and meaning of a header that it reads.
    pub header: Option<(&'static str, &'static str)>,
    pub query: Describe,
    pub body: Describe,
    pub reply: Describe,
}

#[derive(Deserialize, JsonSchema)]
pub struct NoQuery {}

/// What a handler takes from the body.
pub trait Input: Sized {
    fn read(call: &Call) -> Answer<Self>;
    /// An OpenAPI request body, or null.
    fn describe(schemas: &mut Schemas) -> Value;
}

impl Input for () {
    fn read(_: &Call) -> Answer<Self> {
        Ok(())
    }

    fn describe(_: &mut Schemas) -> Value {
        Value::Null
    }
}

/// A body of JSON.
pub struct Document<T>(pub T);

impl<T: DeserializeOwned + JsonSchema> Input for Document<T> {
    fn read(call: &Call) -> Answer<Self> {
        let mut bytes = Vec::new();
        call.receive(&mut bytes, call.server.settings().max_body_mib)?;
        let text = proofline_advisories::decode_text(&bytes).map_err(|error| error.to_string());
        let value = text.and_then(|text| serde_json::from_str::<Value>(&text).map_err(|error| error.to_string()));
        match value.map_err(|cause| Problem::bad_request(format!("the body is not JSON: {cause}")))? {
            value @ Value::Object(_) => serde_path_to_error::deserialize(value)
                .map(Self)
                .map_err(|error| Problem::unprocessable(error.to_string())),
            _ => Err(Problem::unprocessable("the body must be a JSON object")),
        }
    }

    fn describe(schemas: &mut Schemas) -> Value {
        json!({"required": true, "content": {JSON: {"schema": schemas.of_input::<T>()}}})
    }
}

/// A body of any kind, which has been written to disk.
pub struct File {
    pub scratch: Scratch,
    pub path: PathBuf,
    pub size: u64,
}

impl Input for File {
    fn read(call: &Call) -> Answer<Self> {
        let scratch = Scratch::new(&call.site)?;
        let path = scratch.path("the file");
        let size = call.receive(&mut std::fs::File::create(&path)?, call.server.settings().max_upload_mib)?;
        Ok(Self { scratch, path, size })
    }

    fn describe(_: &mut Schemas) -> Value {
        json!({"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}})
    }
}

impl Route {
    fn new(method: Method, path: &str, summary: &'static str, handler: Handler, function: &str) -> Self {
        let mut name: Vec<_> = function.rsplit("::").take(2).collect();
        name.reverse();
        Self {
            method,
            paths: Vec::new(),
            name: name.join("_"),
            summary,
            handler,
            takes_link: false,
            status: StatusCode::OK,
            media_types: &[],
            header: None,
            query: |_| Value::Null,
            body: <()>::describe,
            reply: |_| Value::Null,
        }
        .also(path)
    }

    pub fn health(path: &str, summary: &'static str, handler: fn(&Server) -> Answer<&'static str>) -> Self {
        Self::new(Method::GET, path, summary, Handler::Open(handler), &format!("health::{path}"))
            .serves(&["text/plain"])
    }

    pub fn get<Q, R, F>(path: &str, scope: Scope, summary: &'static str, handler: F) -> Self
    where
        (Q, R): 'static,
        Q: DeserializeOwned + JsonSchema,
        R: JsonSchema,
        F: Fn(&Call, Q) -> Answer<Reply<R>> + Send + Sync + 'static,
    {
        let erased = Handler::Guarded(scope, Box::new(move |call| Ok(handler(call, call.query()?)?.0)));
        let route = Self::new(Method::GET, path, summary, erased, std::any::type_name::<F>());
        Self { query: Schemas::of_input::<Q>, reply: Schemas::of_reply::<R>, ..route }
    }

    pub fn post<Q, B, R, F>(path: &str, scope: Scope, summary: &'static str, handler: F) -> Self
    where
        (Q, B, R): 'static,
        Q: DeserializeOwned + JsonSchema,
        B: Input,
        R: JsonSchema,
        F: Fn(&Call, Q, B) -> Answer<Reply<R>> + Send + Sync + 'static,
    {
        let erased = Handler::Guarded(scope, Box::new(move |call| Ok(handler(call, call.query()?, B::read(call)?)?.0)));
        let route = Self::new(Method::POST, path, summary, erased, std::any::type_name::<F>());
        Self { query: Schemas::of_input::<Q>, body: B::describe, reply: Schemas::of_reply::<R>, ..route }
    }

    /// A path with no slash at its start is under [`SCANNER`].
    pub fn also(mut self, path: &str) -> Self {
        self.paths.push(if path.starts_with('/') { path.to_owned() } else { format!("{SCANNER}/{path}") });
        self
    }

    pub fn serves(self, media_types: &'static [&'static str]) -> Self {
        Self { media_types, ..self }
    }

    pub fn reads_header(self, name: &'static str, meaning: &'static str) -> Self {
        Self { header: Some((name, meaning)), ..self }
    }
}
