//! Scans a whole registry in the bulk lane. It skips the digests that have a scan, so running it again resumes a sweep
//! that was stopped, and follows the tags that have moved.

use crate::instance::Instance;
use crate::scan::{self, Upload};
use crate::waiting::Waiting;
use anyhow::Result;
use proofline_api::scans::ScanRequest;
use proofline_image::{Image, ImageError, parse_reference};
use proofline_schemas::events::Lane;
use proofline_schemas::{Digest, RequestId};
use serde::Serialize;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

/// Few enough that the queues before each stage stay short for an interactive scan.
const MAX_IN_FLIGHT: usize = 16;

pub struct Sweep {
    pub images: Images,
    pub platform: Option<String>,
    /// Also scan the digests that have a scan.
    pub rescan: bool,
}

pub enum Images {
    /// A file of image references, one to a line.
    Listed(PathBuf),
    InRegistry(RegistryFilter),
}

pub struct RegistryFilter {
    /// A host, and optionally the start of its repositories' names.
    pub registry: String,
    /// Globs of tags. With none, every tag is taken.
    pub tags: Vec<String>,
    /// Globs of `REPOSITORY:TAG`.
    pub exclude: Vec<String>,
}

#[derive(Default, Serialize)]
pub struct Swept {
    pub scanned: usize,
    pub skipped: usize,
    pub failed: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub image: String,
    pub error: String,
}

struct InFlight<'a> {
    image: &'a str,
    request: RequestId,
}

pub fn sweep(instance: &Instance, sweep: &Sweep) -> Result<Swept> {
    let catalog = instance.settled_catalog()?;
    let mut swept = Swept::default();
    let references = match &sweep.images {
        Images::Listed(path) => listed_references(&proofline_text::read_text(path)?),
        Images::InRegistry(filter) => list_registry(instance, filter, &mut swept.failed)?,
    };
    let mut known = BTreeSet::new();
    if !sweep.rescan {
        known.extend(catalog.scans("")?.iter().filter(|scan| scan.in_fleet).map(|scan| scan.image_digest));
    }

    let mut waiting = Waiting::new(instance);
    let mut queue = references.iter();
    let mut in_flight = Vec::new();
    loop {
        while in_flight.len() < MAX_IN_FLIGHT {
            let Some(image) = queue.next() else { break };
            match submit_if_new(instance, image, sweep.platform.as_deref(), &mut known) {
                Ok(Some(request)) => in_flight.push(InFlight { image, request }),
                Ok(None) => swept.skipped += 1,
                Err(error) if error.is::<ImageError>() => {
                    swept.failed.push(Failure { image: image.clone(), error: error.to_string() });
                }
                Err(error) => return Err(error),
            }
        }
        if in_flight.is_empty() {
            return Ok(swept);
        }
        let done = references.len() - queue.len() - in_flight.len();
        waiting.show("sweeping", done as u64, references.len() as u64);
        catalog.log.wait(Duration::from_millis(200))?;
        // Each commit ends the wait, and most of them finish nothing.
        std::thread::sleep(Duration::from_millis(20));

        for scan in std::mem::take(&mut in_flight) {
            let status = catalog.request(scan.request)?.unwrap_or_default();
            if status.revision.is_some() {
                swept.scanned += 1;
            } else if let Some(failure) = status.failure {
                swept.failed.push(Failure { image: scan.image.to_owned(), error: failure.message });
            } else {
                in_flight.push(scan);
            }
        }
    }
}

/// `None` for an image whose digest is known.
fn submit_if_new(
    instance: &Instance,
    image: &str,
    platform: Option<&str>,
    known: &mut BTreeSet<Digest>,
) -> Result<Option<RequestId>> {
    let store = instance.layers().for_tenant(&instance.tenant);
    let digest = Image::open(&parse_reference(image)?, platform, &store)?.digest;
    if !known.insert(digest) {
        return Ok(None);
    }
    let request = ScanRequest { platform: platform.map(str::to_owned), ..ScanRequest::of(image) };
    Ok(Some(scan::submit(instance, &request, Lane::Bulk, Upload::OnlyForKafka)?))
}

fn listed_references(text: &str) -> Vec<String> {
    let lines = text.lines().map(str::trim);
    lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(String::from).collect()
}

/// A repository whose tags cannot be listed is added to `failed`.
fn list_registry(instance: &Instance, filter: &RegistryFilter, failed: &mut Vec<Failure>) -> Result<Vec<String>> {
    let target = filter.registry.trim_end_matches('/');
    let (host, prefix) = target.split_once('/').unwrap_or((target, ""));
    let registries = instance.layers().registries();
    let mut references = Vec::new();
    for repository in registries.catalogue(&instance.tenant, host)?.iter().filter(|name| name.starts_with(prefix)) {
        let image = format!("{host}/{repository}");
        match image.parse().and_then(|name| registries.repository(&instance.tenant, &name)?.tags()) {
            Ok(tags) => {
                let wanted = tags.iter().filter(|tag| filter.takes(repository, tag));
                references.extend(wanted.map(|tag| format!("{image}:{tag}")));
            }
            Err(error) => failed.push(Failure { image, error: error.to_string() }),
        }
    }
    instance.reporter.note("Found", &proofline_text::counted(references.len(), "tag"));
    Ok(references)
}

impl RegistryFilter {
    fn takes(&self, repository: &str, tag: &str) -> bool {
        // cosign keeps signatures and attestations under tags like these.
        if tag.starts_with("sha256-") {
            return false;
        }
        let is_included = self.tags.is_empty() || any_matches(&self.tags, tag);
        is_included && !any_matches(&self.exclude, &format!("{repository}:{tag}"))
    }
}

fn any_matches(globs: &[String], text: &str) -> bool {
    globs.iter().any(|glob| fast_glob::glob_match(glob, text))
}
