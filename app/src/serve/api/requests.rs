//! Submitting a scan, and watching it.

use super::{EVENT_STREAM, IDEMPOTENCY_KEY};
use crate::commands::scan::{self, Progress, Request};
use crate::serve::Server;
use crate::serve::http::{Answer, Call, Document, File, NoQuery, Problem, Reply};
use crate::serve::uploads::Scratch;
use crate::site::Site;
use proofline_catalog::Reader;
use proofline_image::registry::ImageName;
use proofline_proof::{canonical, keys::random_bytes};
use proofline_schemas::events::{ImageSource, Lane, SourceKind};
use proofline_schemas::{Digest, RequestId, ScanId, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

/// How long a submission waits to learn its scan's id.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);
/// A stream says something this often, so that proxies keep it open.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// A stream ends after this, and its caller's token is checked again when it returns.
const STREAM_LIFETIME: Duration = Duration::from_secs(600);
/// For a name, a platform or a command, which all travel in one event.
const MAX_TEXT_BYTES: usize = 4096;
const MAX_VEX_DOCUMENTS: usize = 64;
const LATEST_CLOCK: Timestamp = Timestamp(250_000_000_000);

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Submission {
    /// An image in an allowed registry. With `upload`, only the name to show.
    pub image_ref: Option<String>,
    /// Pins `imageRef`. Alone, it means an image that has been scanned.
    pub digest: Option<Digest>,
    pub upload: Option<Upload>,
    pub platform: Option<String>,
    /// In place of the image's ENTRYPOINT and CMD: words, or a JSON array.
    pub entrypoint: Option<String>,
    /// The text of each VEX document for this scan alone.
    pub vex: Vec<String>,
    /// The text of a policy file for this scan alone.
    pub policy: Option<String>,
    /// The text of a waiver file for this scan alone.
    pub waivers: Option<String>,
    pub deterministic: bool,
    /// Up to 64 hex digits.
    pub seed: Option<String>,
    pub clock: Option<Timestamp>,
    /// Analyse every layer again.
    pub force: bool,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Upload {
    pub upload_id: RequestId,
    #[serde(default)]
    pub kind: UploadKind,
    /// Which image of an archive that holds several.
    #[serde(default)]
    pub tag: Option<String>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum UploadKind {
    /// What `docker save` writes, or an OCI layout in a tar.
    #[default]
    Archive,
    Sbom,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Uploaded {
    upload_id: RequestId,
    size: u64,
}

/// Proofs are always emitted.
#[derive(Deserialize, JsonSchema)]
pub struct Knobs {
    /// As in the body.
    deterministic: Option<bool>,
    /// As in the body.
    seed: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RequestState {
    pub request_id: RequestId,
    pub status: Status,
    /// Known once the image has been resolved.
    pub scan_id: Option<ScanId>,
    pub revision: Option<i32>,
    pub progress: Progress,
    /// Why it failed.
    pub error: Option<String>,
}

impl RequestState {
    pub fn has_ended(&self) -> bool {
        matches!(self.status, Status::Succeeded | Status::Failed)
    }
}

/// The catalog knows nothing of a request that is queued, so an id ends in a check of whose it is.
fn stamped(tenant: &str, mut id: RequestId) -> RequestId {
    let check = Digest::of(&[tenant.as_bytes(), &id.0[..12]].concat());
    id.0[12..].copy_from_slice(&check.0[..4]);
    id
}

/// The same key gives the same id on any server, and the pipeline takes an id once.
pub fn request_id(tenant: &str, key: &impl Serialize) -> RequestId {
    stamped(tenant, RequestId(canonical::digest(&(tenant, key)).truncated()))
}

/// The one place where a caller's words become something that the server fetches.
pub fn allowed_source(call: &Call, reference: &str, pin: Option<Digest>) -> Answer<ImageSource> {
    let has_host = |name: &ImageName| {
        !name.host.starts_with('.') && reqwest::Url::parse(&format!("https://{}", name.host)).is_ok()
    };
    let name = reference.parse::<ImageName>().ok().filter(has_host).ok_or_else(|| {
        Problem::unprocessable(format!(
            "{reference:?} is not an image in a registry. The server reads no local path: upload the image"
        ))
    })?;
    if !call.server.settings().registries_of(&call.site.tenant).any(|entry| entry.hold(&name)) {
        return Err(Problem::forbidden(format!(
            "{}/{} is not in the server's allow-list; upload the image, or start the server with --allow-registry {0}",
            name.host, name.repository
        )));
    }
    let version = pin.map_or(name.version, |digest| digest.to_string());
    let location =
        format!("{}/{}{}{version}", name.host, name.repository, if version.contains(':') { '@' } else { ':' });
    // What the pipeline reads must be what was checked.
    match location
        .parse::<ImageName>()
        .is_ok_and(|again| (again.host, again.repository) == (name.host, name.repository))
    {
        true => Ok(ImageSource { kind: SourceKind::Registry, location, tag: None }),
        false => Err(Problem::unprocessable(format!("{reference:?} can be read in two ways; give its full name"))),
    }
}

pub fn publish(
    call: &Call,
    scratch: &Scratch,
    request: &Request,
    id: RequestId,
    source: ImageSource,
    lane: Lane,
) -> Answer<()> {
    scratch.run(|| request.publish(&call.site, id, source, lane, true))?;
    if !call.site.offline {
        call.server.awaited.add(id, &call.site.tenant);
    }
    Ok(())
}

pub fn upload(_: &Call, _: NoQuery, File { scratch, path, size }: File) -> Answer<Reply<Uploaded>> {
    Reply::json(&Uploaded { upload_id: scratch.keep(&path)?, size })
}

pub fn submit(call: &Call, knobs: Knobs, Document(mut asked): Document<Submission>) -> Answer<Reply<RequestState>> {
    asked.deterministic |= knobs.deterministic.unwrap_or_default();
    asked.seed = asked.seed.or(knobs.seed);
    let tenant = &call.site.tenant;
    let id = match call.header(IDEMPOTENCY_KEY) {
        Some(key) => request_id(tenant, &(key, &asked)),
        None => stamped(tenant, RequestId(random_bytes()?)),
    };
    call.subject.set(asked.image_ref.clone());
    if call.catalog()?.request(id)?.is_none() {
        let scratch = Scratch::new(&call.site)?;
        let mut request = asked.options(&scratch)?;
        let source = asked.source(call, &scratch, &mut request.image)?;
        publish(call, &scratch, &request, id, source, Lane::Interactive)?;
    }
    let started = Instant::now();
    loop {
        let state = state_of(&call.server, &call.site, id)?;
        if state.status != Status::Queued || started.elapsed() > RESOLVE_PATIENCE {
            return Reply::json(&state);
        }
        std::thread::sleep(POLL / 5);
    }
}

impl Submission {
    fn options(&self, scratch: &Scratch) -> Answer<Request> {
        let texts = [&self.image_ref, &self.platform, &self.entrypoint];
        if texts.into_iter().flatten().any(|text| text.len() > MAX_TEXT_BYTES) || self.vex.len() > MAX_VEX_DOCUMENTS {
            let limits = format!(
                "a name or a command may have {MAX_TEXT_BYTES} bytes, and a scan {MAX_VEX_DOCUMENTS} VEX documents"
            );
            return Err(Problem::unprocessable(limits));
        }
        if self.clock.is_some_and(|clock| !(Timestamp(0)..=LATEST_CLOCK).contains(&clock)) {
            return Err(Problem::unprocessable(format!("clock must be from 1970 to {LATEST_CLOCK}")));
        }
        let file = |name: &str, text: &Option<String>| text.as_ref().map(|text| scratch.write(name, text)).transpose();
        let seed = self.seed.as_deref().map(scan::seed).transpose();
        let vex = self.vex.iter().enumerate().map(|(index, text)| scratch.write(&format!("vex[{index}]"), text));
        Ok(Request {
            image: self.image_ref.clone().unwrap_or_default(),
            platform: self.platform.clone(),
            entrypoint: self.entrypoint.clone(),
            vex: vex.collect::<Answer<_>>()?,
            policy: file("policy", &self.policy)?,
            ignorefile: file("waivers", &self.waivers)?,
            deterministic: self.deterministic,
            seed: seed.map_err(|expected| Problem::unprocessable(format!("seed: {expected}")))?,
            clock: self.clock,
            force: self.force,
        })
    }

    /// Fills in `name` if the caller gave none.
    fn source(&self, call: &Call, scratch: &Scratch, name: &mut String) -> Answer<ImageSource> {
        match (&self.upload, self.digest) {
            (Some(_), Some(_)) => Err(Problem::unprocessable("an upload has a digest of its own; leave `digest` out")),
            (Some(Upload { upload_id, kind, tag }), None) => {
                if name.is_empty() {
                    *name = format!("upload-{}", &upload_id.hex()[..12]);
                }
                let kind = if matches!(kind, UploadKind::Sbom) { SourceKind::Sbom } else { SourceKind::Saved };
                let location = scratch.take(*upload_id, "the upload")?.to_string_lossy().into_owned();
                Ok(ImageSource { kind, location, tag: tag.clone() })
            }
            (None, pin) => {
                if name.is_empty() {
                    let digest =
                        pin.ok_or_else(|| Problem::unprocessable("name the image with imageRef, digest or upload"))?;
                    *name = call.scan(&digest.to_string())?.image;
                }
                allowed_source(call, name, pin)
            }
        }
    }
}

fn state_of(server: &Server, site: &Site, request_id: RequestId) -> Answer<RequestState> {
    if stamped(&site.tenant, request_id) != request_id {
        return Err(Problem::not_found(format!("there is no request {request_id}")));
    }
    let (catalog, is_awaited) = (Reader { log: site.log()?, tenant: &site.tenant }, server.awaited.has(request_id));
    let known = catalog.request(request_id)?;
    let status = if known.is_some() { Status::Running } else { Status::Queued };
    let known = known.unwrap_or_default();
    let mut state = RequestState {
        request_id,
        status,
        scan_id: known.scan_id,
        revision: None,
        progress: Progress::of(&known),
        error: None,
    };
    match (known.scan_id.filter(|_| known.revision.is_some()), known.failure) {
        (Some(_), _) if is_awaited => state.progress.stage = "downloading the feeds that it needs".into(),
        (Some(scan), _) => {
            (state.status, state.progress.stage, state.progress.percent) = (Status::Succeeded, "done".into(), 100);
            if let Some(summary) = catalog.scan(scan)? {
                state.revision = Some(summary.revision);
                server.index.take_in(site, summary)?;
            }
        }
        (None, Some(failure)) => (state.status, state.error) = (Status::Failed, Some(failure.message)),
        (None, None) => {}
    }
    Ok(state)
}

fn named_state(call: &Call) -> Answer<RequestState> {
    let id = call.parameter("requestId").parse().map_err(|error| Problem::not_found(format!("{error}")))?;
    state_of(&call.server, &call.site, id)
}

pub fn state(call: &Call, _: NoQuery) -> Answer<Reply<RequestState>> {
    Reply::json(&named_state(call)?)
}

/// Each event's data is a [`RequestState`]. No thread is held between two looks at the catalog.
pub fn events(call: &Call, _: NoQuery) -> Answer<Reply<()>> {
    let (first, server, site) = (named_state(call)?, call.server.clone(), call.site.clone());
    let (id, started) = (first.request_id, Instant::now());
    let next = move |sent: Option<RequestState>| {
        let (server, site) = (server.clone(), site.clone());
        async move {
            let since = Instant::now();
            while !sent.as_ref().is_some_and(RequestState::has_ended)
                && started.elapsed() < STREAM_LIFETIME
                && !server.is_stopping()
            {
                let (server, site) = (server.clone(), site.clone());
                let state = tokio::task::spawn_blocking(move || state_of(&server, &site, id)).await.ok()?.ok()?;
                if sent.as_ref() != Some(&state) || since.elapsed() > HEARTBEAT {
                    return Some((serde_json::to_string(&state).map(|data| format!("data: {data}\n\n")), Some(state)));
                }
                tokio::time::sleep(POLL).await;
            }
            None
        }
    };
    Ok(Reply::other(EVENT_STREAM, axum::body::Body::from_stream(futures_util::stream::unfold(None, next))))
}
