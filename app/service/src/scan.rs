//! Puts a request for a scan on the log, and waits for its outcome in the catalog.

use crate::evidence::{vex, waivers};
use crate::instance::Instance;
use crate::revision::Revision;
use crate::waiting::Waiting;
use crate::{feeds, policy};
use anyhow::{Context as _, Result, bail, ensure};
use proofline_api::MissingFeeds;
use proofline_api::scans::{Progress, ScanRequest};
use proofline_core::LogExt;
use proofline_image::{Image, acquire};
use proofline_proof::keys::random_bytes;
use proofline_schemas::catalog::{RequestStatus, ScanSummary};
use proofline_schemas::events::{Context, ImageSource, Lane, ScanOptions, ScanRequested, SourceKind};
use proofline_schemas::{RequestId, Timestamp};
use std::time::Duration;

const POLL: Duration = Duration::from_millis(200);

/// When a local image is copied to the blob store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upload {
    /// The image may be gone by the time that it is read.
    Always,
    /// The caller waits, so the image is read in place unless workers on other machines need it.
    OnlyForKafka,
}

/// A request whose image has been found. The request's `image` is then only a name, and the bytes come from `source`.
pub struct Submission<'a> {
    pub id: RequestId,
    pub request: &'a ScanRequest,
    pub source: ImageSource,
    pub lane: Lane,
    pub upload: Upload,
}

/// Scans the image and waits for the result.
pub fn scan<'a>(instance: &'a Instance, request: &ScanRequest, missing_feeds: MissingFeeds) -> Result<Revision<'a>> {
    let revision = scan_once(instance, request)?;
    // Only the inventory tells which feeds an image needs, so they are downloaded after it, and rescore it.
    let may_download = missing_feeds == MissingFeeds::Download && !instance.offline;
    if may_download && feeds::download_missing(&revision)? {
        return scan_once(instance, &ScanRequest { force: false, ..request.clone() });
    }
    Ok(revision)
}

/// Queues a scan and returns at once.
pub fn queue(instance: &Instance, request: &ScanRequest) -> Result<RequestId> {
    let id = submit(instance, request, Lane::Interactive, Upload::Always)?;
    if !instance.is_on_kafka() {
        instance.reporter.note("Queued:", "the next scan, or `proofline run all`, will process it");
    }
    Ok(id)
}

fn scan_once<'a>(instance: &'a Instance, request: &ScanRequest) -> Result<Revision<'a>> {
    let id = submit(instance, request, Lane::Interactive, Upload::OnlyForKafka)?;
    let status = wait_for(instance, id)?;
    Progress::of(&status).note_layers(&*instance.reporter);
    let scan = instance.catalog()?.scan(status.scan_id.unwrap_or_default())?;
    let scan = scan.context("the catalog has lost the scan")?;
    // Another request may have given the scan another name since.
    Revision::load(instance, ScanSummary { image: request.image.clone(), ..scan }, status.revision)
}

pub(crate) fn submit(instance: &Instance, request: &ScanRequest, lane: Lane, upload: Upload) -> Result<RequestId> {
    let source = acquire(&request.image, instance.layers())?;
    let id = RequestId(random_bytes()?);
    publish(instance, Submission { id, request, source, lane, upload })?;
    Ok(id)
}

pub fn publish(instance: &Instance, submission: Submission) -> Result<()> {
    let Submission { id, request, mut source, lane, upload } = submission;
    let options = store_options(instance, request)?;
    let log = instance.settled_catalog()?.log;
    let must_copy = upload == Upload::Always || instance.is_on_kafka();
    if must_copy && source.kind != SourceKind::Registry {
        let _bar = instance.reporter.progress("copying the image to the blob store");
        source = Image::open(&source, request.platform.as_deref(), instance.layers())?.upload(instance.layers())?;
    }
    let context = Context { request_id: Some(id), lane, ..Context::of_tenant(&instance.tenant) };
    let event = ScanRequested {
        reference: request.image.clone(),
        source,
        platform: request.platform.clone(),
        options,
        requested_at: Timestamp::now(),
        force: request.force,
    };
    Ok(log.publish(&context, event)?)
}

/// Reads the request's own files into the blob store.
fn store_options(instance: &Instance, request: &ScanRequest) -> Result<ScanOptions> {
    let mut evidence = Vec::new();
    if let Some(path) = &request.waivers {
        evidence.extend(waivers::read(instance, path)?);
    }
    for path in &request.vex {
        evidence.extend(vex::read(instance, path, vex::Audience::Scan(&request.image))?);
    }
    evidence.sort();
    evidence.dedup();
    let policy = match &request.policy {
        Some(path) => Some(instance.blobs().put_json(policy::read(path)?.of(&instance.tenant))?),
        None => None,
    };
    Ok(ScanOptions {
        deterministic: request.deterministic,
        clock: request.clock,
        seed: request.seed.unwrap_or_default(),
        entrypoint: request.entrypoint.as_deref().map(split_command).transpose()?,
        policy,
        evidence,
    })
}

fn split_command(command: &str) -> Result<Vec<String>> {
    let words: Vec<String> = if command.trim_start().starts_with('[') {
        serde_json::from_str(command).context("--entrypoint is not a JSON array of strings")?
    } else {
        shlex::split(command).context("--entrypoint has an unclosed quote")?
    };
    ensure!(!words.is_empty(), "--entrypoint is empty");
    Ok(words)
}

fn wait_for(instance: &Instance, request: RequestId) -> Result<RequestStatus> {
    let catalog = instance.catalog()?;
    let mut waiting = Waiting::new(instance);
    loop {
        let status = catalog.request(request)?.unwrap_or_default();
        if status.revision.is_some() {
            return Ok(status);
        }
        match &status.failure {
            Some(failure) if failure.retriable => bail!(
                "{} failed: {}; once that is mended, scan again or run `proofline dead-letters retry`",
                failure.stage,
                failure.message
            ),
            Some(failure) => bail!("{}", failure.message),
            None => {}
        }
        let progress = Progress::of(&status);
        waiting.show(&progress.stage, progress.percent, 100);
        catalog.log.wait(POLL)?;
    }
}
