//! From a socket to a handler and back. Every route passes through [`answer`], so none can forget a check.

mod call;
mod listener;
pub mod openapi;
mod problem;
mod reply;
mod route;
mod turns;

pub use call::Call;
pub use listener::Listener;
pub use problem::{Answer, Problem};
pub use reply::{Page, Reply};
pub use route::{Document, File, NoQuery, Route};

use super::access::tokens::Kind;
use super::access::{Caller, Credential, Presented};
use super::audit_log::AuditEntry;
use super::{Server, api, assets};
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::http::{HeaderValue, StatusCode, header, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use listener::Peer;
use proofline_schemas::Timestamp;
use std::sync::Arc;
use std::time::Instant;
use turns::Turns;

/// No inline script or style, nothing from another origin, and no string may become markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const MAX_AUDITED_CHARS: usize = 1000;

fn router(server: &Arc<Server>) -> axum::Router {
    let (mut router, turns) = (axum::Router::new(), Arc::new(Turns::for_this_machine()));
    for route in api::routes().into_iter().map(Arc::new) {
        for path in &route.paths {
            let (server, turns, route) = (server.clone(), turns.clone(), route.clone());
            let Ok(method) = MethodFilter::try_from(route.method.clone()) else { continue };
            router = router.route(path, on(method, async move |request| dispatch(server, turns, route, request).await));
        }
    }
    for (path, media_type, content) in assets::served() {
        router = router.route(&path, get(async move || ([(header::CONTENT_TYPE, media_type)], content)));
    }
    router
        .fallback(async || {
            Problem::not_found(format!("there is no such route; {}/openapi.json lists them", api::SCANNER))
        })
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        })
        .layer(axum::middleware::map_response(harden))
}

async fn harden(mut response: Response) -> Response {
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

async fn dispatch(server: Arc<Server>, turns: Arc<Turns>, route: Arc<Route>, request: Request) -> Response {
    let (mut parts, body) = request.into_parts();
    let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.ok();
    let parameters = parameters.map(|all| all.iter().map(|(name, value)| (name.into(), value.into())).collect());
    let is_open = matches!(route.handler, route::Handler::Open(_));
    let work = move || answer(server, &route, parts, parameters, body);
    // A health check must not wait behind a crowd.
    let answered = if is_open { tokio::task::spawn_blocking(work).await } else { turns.take(work).await };
    answered.unwrap_or_else(|panic| Problem::from(panic).into_response())
}

fn answer(
    server: Arc<Server>,
    route: &Route,
    parts: Parts,
    parameters: Option<Vec<(String, String)>>,
    body: axum::body::Body,
) -> Response {
    let (started, peer) = (Instant::now(), parts.extensions.get::<Peer>().copied().unwrap_or_default());
    let shorten = |text: &str| text.chars().take(MAX_AUDITED_CHARS).collect::<String>();
    let mut entry = AuditEntry {
        at: Timestamp::now(),
        tenant: None,
        caller: None,
        address: peer.address.map(|address| address.to_string()).unwrap_or_default(),
        method: parts.method.to_string(),
        path: shorten(&parts.uri.to_string()),
        status: 0,
        detail: None,
    };
    let (scope, handler) = match &route.handler {
        route::Handler::Open(handler) => return handler(&server).into_response(),
        route::Handler::Guarded(scope, handler) => (*scope, handler),
    };
    let handle = |caller: Caller| {
        (entry.tenant, entry.caller) = (Some(caller.tenant.clone()), Some(shorten(&caller.name)));
        caller.permit(scope, &parts.headers)?;
        if matches!(caller.credential, Credential::Stored(Kind::Link, _)) && !route.takes_link {
            return Err(Problem::forbidden("a sign-in link is for a browser; `proofline token create` makes a token"));
        }
        let parameters = parameters.ok_or_else(|| Problem::bad_request("the path is not UTF-8"))?;
        let call = Call::new(server.clone(), caller, &parts, parameters, body);
        let answer = handler(&call).map(|response| (route.status, response));
        entry.detail = call.subject.take();
        answer
    };
    let answer = identify(&server, &parts, peer).and_then(handle);
    entry.detail = answer.as_ref().err().map(|problem| &problem.detail).or(entry.detail.as_ref()).map(|it| shorten(it));
    let response = answer.into_response();
    entry.status = response.status().as_u16();
    // A flood must not fill the disk.
    if response.status() != StatusCode::TOO_MANY_REQUESTS
        && let Err(error) = server.audit_log.record(&entry)
    {
        tracing::error!(%error, path = entry.path, "cannot write the audit log");
    }
    let labels = [("route", route.name.clone()), ("status", entry.status.to_string())];
    metrics::histogram!("proofline_http_seconds", &labels).record(started.elapsed());
    response
}

/// A caller has a rate of its own, so refused requests from its address never slow it.
fn identify(server: &Server, parts: &Parts, peer: Peer) -> Answer<Caller> {
    let host = parts.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let url = server.settings().url(host) + parts.uri.path();
    let presented = Presented { method: &parts.method, url, headers: &parts.headers, certificate: peer.certificate };
    let caller = server.doorkeeper.identify(&presented);
    let key = caller.as_ref().map_or_else(|_| format!("{:?}", peer.address), |it| format!("{}/{}", it.tenant, it.name));
    server.doorkeeper.rate.admit(key, Instant::now()).map_err(Problem::too_many)?;
    caller
}
