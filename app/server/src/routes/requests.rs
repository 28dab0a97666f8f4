//! Submitting a scan, and watching it.

use super::submission::{allowed_source, belongs_to, idempotent_request_id, publish, random_request_id};
use crate::call::{Call, Document, File, NoQuery};
use crate::problem::{Answer, Problem};
use crate::reply::Reply;
use crate::route::Route;
use crate::state::Server;
use crate::uploads::Scratch;
use axum::http::StatusCode;
use proofline_api::access::Scope;
use proofline_api::protocol::{EVENT_STREAM, IDEMPOTENCY_KEY};
use proofline_api::scans::*;
use proofline_schemas::events::{ImageSource, Lane, SourceKind};
use proofline_schemas::{RequestId, Timestamp};
use proofline_service::Instance;
use proofline_service::sync::lock;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a submission waits to learn its scan's id, and how often it looks.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
const RESOLVE_POLL: Duration = Duration::from_millis(10);
const STREAM_POLL: Duration = Duration::from_millis(50);
/// A stream says something this often, so that proxies keep it open.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// A stream ends after this, and its caller's token is checked again when it returns.
const STREAM_LIFETIME: Duration = Duration::from_secs(600);
/// For a name, a platform or a command, which all travel in one event.
const MAX_TEXT_BYTES: usize = 4096;
const MAX_VEX_DOCUMENTS: usize = 64;
const LATEST_CLOCK: Timestamp = Timestamp(250_000_000_000);

pub fn routes() -> Vec<Route> {
    vec![
        Route::post("requests_upload", "uploads", Scope::Scan, upload)
            .summary("Send a saved image, an SBOM or another file for a later request"),
        Route::post("requests_submit", "scans", Scope::Scan, submit)
            .summary("Scan an image in an allowed registry, or an upload")
            .also_at("/scan")
            .answers_with(StatusCode::ACCEPTED)
            .reads_header(IDEMPOTENCY_KEY, "The same key with the same request is answered with the first one's state"),
        Route::get("requests_state", "requests/{requestId}", Scope::Read, state)
            .summary("How far a submission has come"),
        Route::get("requests_events", "requests/{requestId}/events", Scope::Read, events)
            .summary("The same, as server-sent events until it ends")
            .serves(&[EVENT_STREAM]),
    ]
}

fn upload(_: &Call, _: NoQuery, File { scratch, path, size }: File) -> Answer<Reply<Uploaded>> {
    Reply::json(&Uploaded { upload_id: scratch.keep(&path)?, size })
}

#[derive(Deserialize, JsonSchema)]
struct SubmitQuery {
    /// As in the body.
    deterministic: Option<bool>,
    /// As in the body.
    seed: Option<String>,
}

fn submit(
    call: &Call,
    query: SubmitQuery,
    Document(mut asked): Document<ScanSubmission>,
) -> Answer<Reply<RequestState>> {
    asked.deterministic |= query.deterministic.unwrap_or_default();
    asked.seed = asked.seed.or(query.seed);
    let tenant = &call.instance.tenant;
    let id = match call.header(IDEMPOTENCY_KEY) {
        Some(key) => idempotent_request_id(tenant, &(key, &asked)),
        None => random_request_id(tenant)?,
    };
    call.subject.set(asked.image_ref.clone());
    if call.instance.catalog()?.request(id)?.is_none() {
        check_limits(&asked)?;
        let scratch = Scratch::new(&call.instance)?;
        let mut request = write_options(&asked, &scratch)?;
        request.image = image_name(call, &asked)?;
        let source = image_source(call, &asked, &request.image, &scratch)?;
        publish(call, &scratch, id, &request, source, Lane::Interactive)?;
    }

    let started = Instant::now();
    loop {
        let state = state_of(&call.server, &call.instance, id)?;
        if state.status != Status::Queued || started.elapsed() > RESOLVE_TIMEOUT {
            return Reply::json(&state);
        }
        std::thread::sleep(RESOLVE_POLL);
    }
}

fn check_limits(asked: &ScanSubmission) -> Answer<()> {
    let mut texts = [&asked.image_ref, &asked.platform, &asked.entrypoint].into_iter().flatten();
    if texts.any(|text| text.len() > MAX_TEXT_BYTES) || asked.vex.len() > MAX_VEX_DOCUMENTS {
        return Err(Problem::unprocessable(format!(
            "a name or a command may have {MAX_TEXT_BYTES} bytes, and a scan {MAX_VEX_DOCUMENTS} VEX documents"
        )));
    }
    if asked.clock.is_some_and(|clock| !(Timestamp(0)..=LATEST_CLOCK).contains(&clock)) {
        return Err(Problem::unprocessable(format!("clock must be from 1970 to {LATEST_CLOCK}")));
    }
    Ok(())
}

/// Writes the submission's documents to files, and returns a request that names them and no image yet.
fn write_options(asked: &ScanSubmission, scratch: &Scratch) -> Answer<ScanRequest> {
    let mut vex = Vec::new();
    for (index, text) in asked.vex.iter().enumerate() {
        vex.push(scratch.write(&format!("vex[{index}]"), text)?);
    }
    let seed = asked.seed.as_deref().map(parse_seed).transpose();
    Ok(ScanRequest {
        image: String::new(),
        platform: asked.platform.clone(),
        entrypoint: asked.entrypoint.clone(),
        vex,
        policy: asked.policy.as_ref().map(|text| scratch.write("policy", text)).transpose()?,
        waivers: asked.waivers.as_ref().map(|text| scratch.write("waivers", text)).transpose()?,
        deterministic: asked.deterministic,
        seed: seed.map_err(|expected| Problem::unprocessable(format!("seed: {expected}")))?,
        clock: asked.clock,
        force: asked.force,
    })
}

/// What the caller calls the image, or else a name for its upload, or else the name that its digest was scanned under.
fn image_name(call: &Call, asked: &ScanSubmission) -> Answer<String> {
    if let Some(name) = &asked.image_ref
        && !name.is_empty()
    {
        return Ok(name.clone());
    }
    if let Some(upload) = &asked.upload {
        return Ok(format!("upload-{}", &upload.upload_id.hex()[..12]));
    }
    let digest =
        asked.digest.ok_or_else(|| Problem::unprocessable("name the image with imageRef, digest or upload"))?;
    Ok(call.scan(&digest.to_string())?.image)
}

fn image_source(call: &Call, asked: &ScanSubmission, name: &str, scratch: &Scratch) -> Answer<ImageSource> {
    let Some(upload) = &asked.upload else { return allowed_source(call, name, asked.digest) };
    if asked.digest.is_some() {
        return Err(Problem::unprocessable("an upload has a digest of its own; leave `digest` out"));
    }
    let kind = match upload.kind {
        UploadKind::Archive => SourceKind::Saved,
        UploadKind::Sbom => SourceKind::Sbom,
    };
    let location = scratch.take(upload.upload_id, "the upload")?.to_string_lossy().into_owned();
    Ok(ImageSource { kind, location, tag: upload.tag.clone() })
}

fn state(call: &Call, _: NoQuery) -> Answer<Reply<RequestState>> {
    Reply::json(&state_in_path(call)?)
}

fn state_in_path(call: &Call) -> Answer<RequestState> {
    let id = call.parameter("requestId").parse().map_err(|error| Problem::not_found(format!("{error}")))?;
    state_of(&call.server, &call.instance, id)
}

fn state_of(server: &Server, instance: &Instance, request_id: RequestId) -> Answer<RequestState> {
    if !belongs_to(&instance.tenant, request_id) {
        return Err(Problem::not_found(format!("there is no request {request_id}")));
    }
    let catalog = instance.catalog()?;
    // Asked before the catalog is, so that a revision from before the download is never given as the last.
    let awaits_feeds = lock(&server.awaiting_feeds).contains_key(&request_id);
    let known = catalog.request(request_id)?;
    let status = if known.is_some() { Status::Running } else { Status::Queued };
    let known = known.unwrap_or_default();
    let progress = Progress::of(&known);
    let mut state = RequestState { request_id, status, scan_id: known.scan_id, revision: None, progress, error: None };

    if let Some(scan) = known.scan_id
        && known.revision.is_some()
    {
        if awaits_feeds {
            state.progress.stage = "downloading the feeds that it needs".into();
            return Ok(state);
        }
        state.status = Status::Succeeded;
        state.progress.stage = "done".into();
        state.progress.percent = 100;
        if let Some(summary) = catalog.scan(scan)? {
            state.revision = Some(summary.revision);
            server.fleet.take_in(instance, summary)?;
        }
    } else if let Some(failure) = known.failure {
        state.status = Status::Failed;
        state.error = Some(failure.message);
    }
    Ok(state)
}

/// Each event's data is a [`RequestState`].
fn events(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    let watch = Watch {
        server: call.server.clone(),
        instance: call.instance.clone(),
        request: state_in_path(call)?.request_id,
        started: Instant::now(),
        last_sent: None,
    };
    let stream = futures_util::stream::unfold(watch, async |mut watch| {
        let state = watch.next_state().await?;
        let event = serde_json::to_string(&state).map(|data| format!("data: {data}\n\n"));
        Some((event, watch))
    });
    Ok(Reply::other(EVENT_STREAM, axum::body::Body::from_stream(stream)))
}

/// One caller's stream of events. No thread is held between two looks at the catalog.
struct Watch {
    server: Arc<Server>,
    instance: Instance,
    request: RequestId,
    started: Instant,
    last_sent: Option<RequestState>,
}

impl Watch {
    /// Waits for the state to change, or for a heartbeat to be due. `None` ends the stream.
    async fn next_state(&mut self) -> Option<RequestState> {
        if self.last_sent.as_ref().is_some_and(RequestState::has_ended) {
            return None;
        }
        let silent_since = Instant::now();
        while self.started.elapsed() < STREAM_LIFETIME && !self.server.is_stopping() {
            let server = self.server.clone();
            let instance = self.instance.clone();
            let request = self.request;
            let state = tokio::task::spawn_blocking(move || state_of(&server, &instance, request)).await.ok()?.ok()?;
            if self.last_sent.as_ref() != Some(&state) || silent_since.elapsed() > HEARTBEAT {
                self.last_sent = Some(state.clone());
                return Some(state);
            }
            tokio::time::sleep(STREAM_POLL).await;
        }
        None
    }
}
