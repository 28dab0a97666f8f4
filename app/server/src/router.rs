//! From a request to its handler and back. Every guarded route passes through [`answer_guarded`], so none can forget a
//! check.

use crate::access::{Caller, Credential, Presented};
use crate::call::{Call, PathParameters};
use crate::concurrency_limit::ConcurrencyLimit;
use crate::listener::Peer;
use crate::problem::{Answer, Problem};
use crate::route::{Handler, Route};
use crate::routes;
use crate::state::Server;
use axum::body::Body;
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::http::{HeaderValue, StatusCode, header, request};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use proofline_api::access::{AuditEntry, Scope};
use proofline_api::protocol::SCANNER;
use proofline_console::ServedFile;
use proofline_schemas::Timestamp;
use proofline_service::tokens::TokenKind;
use std::sync::Arc;
use std::time::Instant;

/// No inline script or style, nothing from another origin, and no string may become markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const MAX_AUDITED_CHARS: usize = 1000;

/// What serving one route takes.
struct Endpoint {
    server: Arc<Server>,
    limit: Arc<ConcurrencyLimit>,
    route: Route,
}

struct Received {
    head: request::Parts,
    /// `None` if the path is not UTF-8.
    parameters: Option<PathParameters>,
    body: Body,
}

pub fn router(server: &Arc<Server>) -> axum::Router {
    let limit = Arc::new(ConcurrencyLimit::for_this_machine());
    let mut router = axum::Router::new();
    for route in routes::all() {
        let Ok(method) = MethodFilter::try_from(route.method.clone()) else { continue };
        let endpoint = Arc::new(Endpoint { server: server.clone(), limit: limit.clone(), route });
        for path in &endpoint.route.paths {
            let endpoint = endpoint.clone();
            router = router.route(path, on(method, async move |request| dispatch(endpoint, request).await));
        }
    }
    for ServedFile { path, media_type, content } in proofline_console::served_files() {
        router = router.route(&path, get(async move || ([(header::CONTENT_TYPE, media_type)], content)));
    }
    router
        .fallback(async || Problem::not_found(format!("there is no such route; {SCANNER}/openapi.json lists them")))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        })
        .layer(axum::middleware::map_response(add_security_headers))
}

async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", CONTENT_POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn dispatch(endpoint: Arc<Endpoint>, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    let parameters = RawPathParams::from_request_parts(&mut head, &()).await.ok();
    let parameters = parameters.map(|all| all.iter().map(|(name, value)| (name.into(), value.into())).collect());
    let request = Received { head, parameters, body };

    let is_health_check = matches!(endpoint.route.handler, Handler::Open(_));
    let limit = endpoint.limit.clone();
    let work = move || match &endpoint.route.handler {
        Handler::Open(handle) => handle(&endpoint.server).into_response(),
        Handler::Guarded { scope, handle } => answer_guarded(&endpoint, *scope, handle, request),
    };
    // A health check must not wait behind a crowd.
    let answered = if is_health_check { tokio::task::spawn_blocking(work).await } else { limit.run(work).await };
    answered.unwrap_or_else(|panic| Problem::from(panic).into_response())
}

/// Admits the caller, runs the handler, and records the request in the audit log and the metrics.
fn answer_guarded(
    Endpoint { server, route, .. }: &Endpoint,
    scope: Scope,
    handle: &dyn Fn(&Call) -> Answer<Response>,
    Received { head, parameters, body }: Received,
) -> Response {
    let started = Instant::now();
    let peer = head.extensions.get::<Peer>().copied().unwrap_or_default();
    let mut entry = AuditEntry {
        at: Timestamp::now(),
        tenant: None,
        caller: None,
        address: peer.address.map(|address| address.to_string()).unwrap_or_default(),
        method: head.method.to_string(),
        path: shortened(&head.uri.to_string()),
        status: 0,
        detail: None,
    };

    let answer = authenticate(server, &head, peer).and_then(|caller| {
        entry.tenant = Some(caller.tenant.clone());
        entry.caller = Some(shortened(&caller.name));
        authorize(&caller, route, scope, &head)?;
        let parameters = parameters.ok_or_else(|| Problem::bad_request("the path is not UTF-8"))?;
        let call = Call::new(server.clone(), caller, &head, parameters, body);
        let answer = handle(&call);
        entry.detail = call.subject.take().as_deref().map(shortened);
        answer
    });
    let response = match answer {
        Ok(response) => (route.status, response).into_response(),
        Err(problem) => {
            entry.detail = Some(shortened(&problem.detail));
            problem.into_response()
        }
    };

    entry.status = response.status().as_u16();
    // A flood must not fill the disk.
    if response.status() != StatusCode::TOO_MANY_REQUESTS
        && let Err(error) = server.audit_log.record(&entry)
    {
        tracing::error!(%error, path = entry.path, "cannot write the audit log");
    }
    let labels = [("route", route.id.to_owned()), ("status", entry.status.to_string())];
    metrics::histogram!("proofline_http_seconds", &labels).record(started.elapsed());
    response
}

fn authenticate(server: &Server, head: &request::Parts, peer: Peer) -> Answer<Caller> {
    let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let url = server.settings().url(host) + head.uri.path();
    let presented = Presented { method: &head.method, url, headers: &head.headers, certificate: peer.certificate };
    let caller = server.authenticator.identify(&presented);
    // A caller has a rate of its own, so refused requests from its address never slow it.
    let rate_key = match &caller {
        Ok(caller) => format!("{}/{}", caller.tenant, caller.name),
        Err(_) => format!("{:?}", peer.address),
    };
    server.authenticator.rate_limit.admit(rate_key, Instant::now()).map_err(Problem::too_many)?;
    caller
}

fn authorize(caller: &Caller, route: &Route, scope: Scope, head: &request::Parts) -> Answer<()> {
    caller.permit(scope, &head.headers)?;
    if matches!(caller.credential, Credential::Stored { kind: TokenKind::Link, .. }) && !route.takes_link {
        return Err(Problem::forbidden("a sign-in link is for a browser; `proofline token create` makes a token"));
    }
    Ok(())
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_AUDITED_CHARS).collect()
}
