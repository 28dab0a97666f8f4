//! The OpenAPI 3.1 document, made from the routes that are served.

use super::call::Paging;
use super::route::{Handler, Route};
use super::{Problem, problem, reply::JSON};
use crate::serve::access::{SESSION_COOKIE, TENANT_HEADER};
use crate::serve::api;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

const PATH_PARAMETERS: [(&str, &str); 7] = [
    ("id", "A scan's id, a unique start of one, an image's digest, or the name that an image was scanned under"),
    ("imageDigest", "An image's digest, or anything else that names a scan"),
    ("findingId", "A vulnerability's id or alias, a finding's key or proofRef, or an unknown's id"),
    ("requestId", "From the answer to a submission"),
    ("artifactId", "From the answer to an export or a report"),
    ("hash", "A graph's BLAKE3 hash, or a unique start of it"),
    ("symbolId", "The id of a node in a graph"),
];

pub struct Schemas {
    /// A field with a default may be left out of an input, and is always in a reply, so inputs are written in place.
    inputs: SchemaGenerator,
    replies: SchemaGenerator,
}

impl Schemas {
    pub fn of_input<T: JsonSchema>(&mut self) -> Value {
        self.inputs.subschema_for::<T>().into()
    }

    /// Null for `()`.
    pub fn of_reply<T: JsonSchema>(&mut self) -> Value {
        Some(self.replies.subschema_for::<T>().to_value()).filter(|schema| schema["type"] != "null").into()
    }
}

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|all| all.definitions_path = "/components/schemas".into());
    let inputs = settings.clone().with(|all| all.inline_subschemas = true).into_generator();
    let (mut schemas, mut paths) = (Schemas { inputs, replies: settings.for_serialize().into_generator() }, json!({}));
    for route in api::routes() {
        for (spelling, path) in route.paths.iter().enumerate() {
            let mut operation = operation(&route, path, &mut schemas);
            if spelling > 0 {
                operation["operationId"] = format!("{}_{}", route.name, spelling + 1).into();
                operation["description"] = format!("The same as {}.", route.paths[0]).into();
            }
            paths[path][route.method.as_str().to_ascii_lowercase()] = operation;
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Proofline", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "paths": paths,
        "components": {
            "schemas": schemas.replies.take_definitions(true),
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": format!(
                    "A token from `proofline token create`, or from the configured OIDC issuer; one that is bound to a key goes \
                     under the scheme DPoP. The console uses the cookie {SESSION_COOKIE}. A request with the header \
                     {TENANT_HEADER} is refused unless the token is that tenant's."
                )},
            },
        },
    })
}

fn operation(route: &Route, path: &str, schemas: &mut Schemas) -> Value {
    let (reply, mut content) = ((route.reply)(schemas), json!({}));
    route.media_types.iter().for_each(|media_type| content[media_type] = json!({}));
    let in_path = PATH_PARAMETERS.iter().filter(|(name, _)| path.contains(&format!("{{{name}}}")));
    let text = |(name, meaning): &(&str, &str), place| json!({"name": name, "in": place, "required": place == "path", "description": meaning, "schema": {"type": "string"}});
    let mut parameters: Vec<_> = in_path.map(|parameter| text(parameter, "path")).collect();
    parameters.extend(query_parameters(&(route.query)(schemas)));
    parameters.extend(route.header.map(|header| text(&header, "header")));
    if reply["$ref"].as_str().is_some_and(|name| name.contains("/PageOf")) {
        parameters.extend(query_parameters(&schemas.of_input::<Paging>()));
    }
    if !reply.is_null() {
        content[JSON] = json!({"schema": reply});
    }
    let problem = json!({problem::MEDIA_TYPE: {"schema": schemas.of_reply::<Problem>()}});
    let mut operation = json!({
        "operationId": route.name,
        "tags": [route.name.split('_').next()],
        "summary": route.summary,
        "parameters": parameters,
        "security": match &route.handler {
            Handler::Open(_) => json!([]),
            Handler::Guarded(scope, _) => json!([{"token": [scope]}]),
        },
        "responses": {
            route.status.as_str(): {"description": route.status.canonical_reason(), "content": content},
            "4XX": {"description": "The request was refused", "content": problem},
            "5XX": {"description": "The server failed, or is not ready", "content": problem},
        },
    });
    if let body @ Value::Object(_) = (route.body)(schemas) {
        operation["requestBody"] = body;
    }
    operation
}

fn query_parameters(query: &Value) -> Vec<Value> {
    let parameter = |(name, schema): (&String, &Value)| {
        let required = query["required"].as_array().is_some_and(|names| names.iter().any(|it| it == name));
        let mut parameter = json!({"name": name, "in": "query", "required": required, "schema": without_null(schema)});
        schema.get("description").inspect(|&meaning| parameter["description"] = meaning.clone());
        parameter
    };
    query["properties"].as_object().into_iter().flatten().map(parameter).collect()
}

/// A query has no null: a parameter is just left out.
fn without_null(schema: &Value) -> Value {
    let mut schema = schema.clone();
    for keyword in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| !(choice.is_null() || choice == "null" || choice["type"] == "null"));
        }
    }
    schema.as_object_mut().into_iter().for_each(|keywords| keywords.retain(|_, value| !value.is_null()));
    schema
}
