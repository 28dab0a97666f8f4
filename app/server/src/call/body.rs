//! What a handler can take from a request's body. It is read only then, so a caller that is refused costs no memory.

use super::Call;
use crate::problem::{Answer, Problem};
use crate::uploads::Scratch;
use axum::http::{StatusCode, header};
use futures_util::StreamExt;
use proofline_api::protocol::{BYTES, JSON};
use schemars::{JsonSchema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::Write;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

/// For each part of a body, not for the whole.
const READ_TIMEOUT: Duration = Duration::from_secs(60);

pub trait RequestBody: Sized {
    fn read(call: &Call) -> Answer<Self>;

    /// Its OpenAPI request body, if it has one.
    fn describe(schemas: &mut SchemaGenerator) -> Option<Value>;
}

impl RequestBody for () {
    fn read(_: &Call) -> Answer<Self> {
        Ok(())
    }

    fn describe(_: &mut SchemaGenerator) -> Option<Value> {
        None
    }
}

/// A body of JSON.
pub struct Document<T>(pub T);

impl<T: DeserializeOwned + JsonSchema> RequestBody for Document<T> {
    fn read(call: &Call) -> Answer<Self> {
        match serde_path_to_error::deserialize(read_json_object(call)?) {
            Ok(document) => Ok(Self(document)),
            Err(error) => Err(Problem::unprocessable(error.to_string())),
        }
    }

    fn describe(schemas: &mut SchemaGenerator) -> Option<Value> {
        Some(json!({"required": true, "content": {JSON: {"schema": schemas.subschema_for::<T>()}}}))
    }
}

fn read_json_object(call: &Call) -> Answer<Value> {
    let mut bytes = Vec::new();
    receive(call, &mut bytes, call.server.settings().max_body_mib)?;
    let not_json = |cause: &dyn std::fmt::Display| Problem::bad_request(format!("the body is not JSON: {cause}"));
    let text = proofline_text::decode_text(&bytes).map_err(|error| not_json(&error))?;
    let value: Value = serde_json::from_str(&text).map_err(|error| not_json(&error))?;
    if !value.is_object() {
        return Err(Problem::unprocessable("the body must be a JSON object"));
    }
    Ok(value)
}

/// A body of any kind, which has been written to disk.
pub struct File {
    pub scratch: Scratch,
    pub path: PathBuf,
    pub size: u64,
}

impl RequestBody for File {
    fn read(call: &Call) -> Answer<Self> {
        let scratch = Scratch::new(&call.instance)?;
        let path = scratch.path("the file");
        let size = receive(call, &mut std::fs::File::create(&path)?, call.server.settings().max_upload_mib)?;
        Ok(Self { scratch, path, size })
    }

    fn describe(_: &mut SchemaGenerator) -> Option<Value> {
        Some(json!({"content": {BYTES: {"schema": {"type": "string", "format": "binary"}}}}))
    }
}

/// Copies the body, and returns its size.
fn receive(call: &Call, out: &mut dyn Write, limit_mib: NonZeroU32) -> Answer<u64> {
    let limit = u64::from(limit_mib.get()) << 20;
    let too_large =
        || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over the limit of {limit_mib} MiB"));
    if stated_length(call).is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let runtime = tokio::runtime::Handle::current();
    let mut parts = call.body.take().into_data_stream();
    let mut size = 0;
    loop {
        let part = match runtime.block_on(async { tokio::time::timeout(READ_TIMEOUT, parts.next()).await }) {
            Ok(Some(Ok(part))) => part,
            Ok(Some(Err(_))) => return Err(Problem::bad_request("the body is cut short")),
            Ok(None) => return Ok(size),
            Err(_) => return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body stopped arriving")),
        };
        size += part.len() as u64;
        if size > limit {
            return Err(too_large());
        }
        out.write_all(&part)?;
    }
}

fn stated_length(call: &Call) -> Option<u64> {
    call.headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}
