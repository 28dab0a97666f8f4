//! The OpenAPI 3.1 document, made from the routes that are served.

use crate::access::SESSION_COOKIE;
use crate::call::Paging;
use crate::problem::{self, Problem};
use crate::route::{Handler, Route};
use proofline_api::protocol::{JSON, TENANT_HEADER};
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

/// The meaning of each `{name}` that a path may hold.
const PATH_PARAMETERS: [(&str, &str); 7] = [
    ("id", "A scan's id, a unique start of one, an image's digest, or the name that an image was scanned under"),
    ("imageDigest", "An image's digest, or anything else that names a scan"),
    ("findingId", "A vulnerability's id or alias, a finding's key or proofRef, or an unknown's id"),
    ("requestId", "From the answer to a submission"),
    ("artifactId", "From the answer to an export or a report"),
    ("hash", "A graph's BLAKE3 hash, or a unique start of it"),
    ("symbolId", "The id of a node in a graph"),
];

struct Schemas {
    /// A field with a default may be left out of an input, and is always in a reply, so inputs are written in place.
    inputs: SchemaGenerator,
    replies: SchemaGenerator,
}

pub fn document(routes: &[Route]) -> Value {
    let settings = SchemaSettings::draft2020_12().with(|all| all.definitions_path = "/components/schemas".into());
    let mut schemas = Schemas {
        inputs: settings.clone().with(|all| all.inline_subschemas = true).into_generator(),
        replies: settings.for_serialize().into_generator(),
    };
    let mut paths = json!({});
    for route in routes {
        for (spelling, path) in (1..).zip(&route.paths) {
            let mut operation = operation(route, path, &mut schemas);
            if spelling > 1 {
                operation["operationId"] = format!("{}_{spelling}", route.id).into();
                operation["description"] = format!("The same as {}.", route.paths[0]).into();
            }
            paths[path][route.method.as_str().to_ascii_lowercase()] = operation;
        }
    }
    let tokens = format!(
        "A token from `proofline token create`, or from the configured OIDC issuer; one that is bound to a key goes \
         under the scheme DPoP. The console uses the cookie {SESSION_COOKIE}. A request with the header \
         {TENANT_HEADER} is refused unless the token is that tenant's."
    );
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Proofline",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Ranks the risk in container images and proves each number",
        },
        "paths": paths,
        "components": {
            "schemas": schemas.replies.take_definitions(true),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": tokens}},
        },
    })
}

fn operation(route: &Route, path: &str, schemas: &mut Schemas) -> Value {
    let reply = (route.reply)(&mut schemas.replies).to_value();
    let mut parameters = parameters(route, path, schemas);
    if reply["$ref"].as_str().is_some_and(|name| name.contains("/PageOf")) {
        parameters.extend(query_parameters(schemas.inputs.subschema_for::<Paging>().as_value()));
    }
    let mut content = json!({});
    for media_type in route.media_types {
        content[media_type] = json!({});
    }
    // A reply that is never JSON has the schema of `()`.
    if reply["type"] != "null" {
        content[JSON] = json!({"schema": reply});
    }
    let problem = json!({problem::MEDIA_TYPE: {"schema": schemas.replies.subschema_for::<Problem>()}});
    let security = match &route.handler {
        Handler::Open(_) => json!([]),
        Handler::Guarded { scope, .. } => json!([{"token": [scope]}]),
    };
    let mut operation = json!({
        "operationId": route.id,
        "tags": [route.id.split('_').next()],
        "summary": route.summary,
        "parameters": parameters,
        "security": security,
        "responses": {
            route.status.as_str(): {"description": route.status.canonical_reason(), "content": content},
            "4XX": {"description": "The request was refused", "content": problem},
            "5XX": {"description": "The server failed, or is not ready", "content": problem},
        },
    });
    if let Some(body) = (route.body)(&mut schemas.inputs) {
        operation["requestBody"] = body;
    }
    operation
}

/// Those in the path, in the query and in a header.
fn parameters(route: &Route, path: &str, schemas: &mut Schemas) -> Vec<Value> {
    let text = json!({"type": "string"});
    let mut parameters = Vec::new();
    for (name, meaning) in PATH_PARAMETERS {
        if path.contains(&format!("{{{name}}}")) {
            parameters
                .push(json!({"name": name, "in": "path", "required": true, "description": meaning, "schema": text}));
        }
    }
    parameters.extend(query_parameters((route.query)(&mut schemas.inputs).as_value()));
    if let Some(header) = &route.header {
        parameters.push(
            json!({"name": header.name, "in": "header", "required": false, "description": header.meaning, "schema": text}),
        );
    }
    parameters
}

/// One parameter for each property of a query's schema.
fn query_parameters(query: &Value) -> Vec<Value> {
    let mut parameters = Vec::new();
    for (name, schema) in query["properties"].as_object().into_iter().flatten() {
        let is_required = query["required"].as_array().is_some_and(|names| names.iter().any(|listed| listed == name));
        let mut parameter =
            json!({"name": name, "in": "query", "required": is_required, "schema": without_null(schema)});
        if let Some(meaning) = schema.get("description") {
            parameter["description"] = meaning.clone();
        }
        parameters.push(parameter);
    }
    parameters
}

/// A query has no null: a parameter is just left out.
fn without_null(schema: &Value) -> Value {
    let mut schema = schema.clone();
    for keyword in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| !(choice.is_null() || choice == "null" || choice["type"] == "null"));
        }
    }
    if let Some(keywords) = schema.as_object_mut() {
        keywords.retain(|_, value| !value.is_null());
    }
    schema
}
