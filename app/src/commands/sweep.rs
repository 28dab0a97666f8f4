//! `sweep`: scans a whole registry in the bulk lane. It skips the digests that have a scan, so running it again
//! resumes a sweep that was stopped, and follows the tags that have moved.

use super::scan::Request;
use crate::Exit;
use crate::output::{self, Output, counted, plain, progress::Waiting};
use crate::site::Site;
use anyhow::Result;
use proofline_image::{Image, parse_reference};
use proofline_schemas::events::Lane;
use proofline_schemas::{Digest, RequestId};
use serde::Serialize;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

/// Few enough that the queues before each stage stay short for an interactive scan.
const IN_FLIGHT: usize = 16;

#[derive(clap::Args)]
pub struct Sweep {
    /// A registry's host, and optionally the start of its repositories' names
    #[arg(value_name = "REGISTRY[/PREFIX]", required_unless_present = "from")]
    registry: Option<String>,
    /// A file of image references, one to a line
    #[arg(long, value_name = "FILE", conflicts_with = "registry")]
    from: Option<PathBuf>,
    /// Only the tags that match one of these globs
    #[arg(long = "tag", value_name = "GLOB")]
    tags: Vec<String>,
    /// Leave out what matches, as REPOSITORY:TAG. `**` spans slashes
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    #[arg(long)]
    platform: Option<String>,
    /// Also scan the digests that have a scan, as after an upgrade of the analyzers
    #[arg(long)]
    rescan: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize)]
struct Tally {
    scanned: usize,
    skipped: usize,
    failed: Vec<Failure>,
}

#[derive(Serialize)]
struct Failure {
    image: String,
    error: String,
}

impl Sweep {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let (catalog, mut tally) = (site.catalog()?, Tally::default());
        let references = self.references(site, &mut tally)?;
        let mut known: BTreeSet<_> = catalog
            .scans("")?
            .iter()
            .filter(|scan| scan.in_fleet && !self.rescan)
            .map(|scan| scan.image_digest)
            .collect();
        let (mut waiting, mut queue, mut pending) =
            (Waiting::new(site.cluster.is_some()), references.iter(), Vec::<(&String, RequestId)>::new());
        loop {
            while let Some(image) = (pending.len() < IN_FLIGHT).then(|| queue.next()).flatten() {
                match self.submit(site, image, &mut known) {
                    Ok(Some(request)) => pending.push((image, request)),
                    Ok(None) => tally.skipped += 1,
                    Err(error) if error.is::<proofline_image::ImageError>() => {
                        tally.failed.push(Failure { image: image.clone(), error: error.to_string() })
                    }
                    Err(error) => return Err(error),
                }
            }
            if pending.is_empty() {
                break;
            }
            waiting.show("sweeping", (references.len() - queue.len() - pending.len()) as u64, references.len() as u64);
            catalog.log.wait(Duration::from_millis(200))?;
            // Each commit ends the wait, and most of them finish nothing.
            std::thread::sleep(Duration::from_millis(20));
            for (image, request) in std::mem::take(&mut pending) {
                let status = catalog.request(request)?.unwrap_or_default();
                match (status.revision, status.failure) {
                    (Some(_), _) => tally.scanned += 1,
                    (None, Some(failure)) => {
                        tally.failed.push(Failure { image: image.clone(), error: failure.message })
                    }
                    (None, None) => pending.push((image, request)),
                }
            }
        }
        drop(waiting);
        self.output.print(&tally, || {
            let failures: String = tally
                .failed
                .iter()
                .map(|failure| format!("  {}: {}\n", plain(&failure.image), plain(&failure.error)))
                .collect();
            let counts = format!(
                "Scanned {}; {} known already; {} failed.",
                counted(tally.scanned, "image"),
                tally.skipped,
                tally.failed.len()
            );
            format!("{counts}\n{failures}Next: proofline score list\n")
        })?;
        Ok(if tally.failed.is_empty() { Exit::Done } else { Exit::Error })
    }

    /// `None` for an image whose digest is known.
    fn submit(&self, site: &Site, image: &str, known: &mut BTreeSet<Digest>) -> Result<Option<RequestId>> {
        let store = site.parts.store.for_tenant(&site.tenant);
        let digest = Image::open(&parse_reference(image)?, self.platform.as_deref(), &store)?.digest;
        let request = Request { image: image.to_owned(), platform: self.platform.clone(), ..Request::default() };
        known.insert(digest).then(|| request.submit(site, Lane::Bulk, false)).transpose()
    }

    fn references(&self, site: &Site, tally: &mut Tally) -> Result<Vec<String>> {
        if let Some(path) = &self.from {
            let text = crate::config::read_text(path)?;
            return Ok(text
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty() && !line.starts_with('#'))
                .map(String::from)
                .collect());
        }
        let target = self.registry.as_deref().unwrap_or_default().trim_end_matches('/');
        let (host, prefix) = target.split_once('/').unwrap_or((target, ""));
        let (registries, mut references) = (site.parts.store.registries(), Vec::new());
        let any = |globs: &[String], text: &str| globs.iter().any(|glob| fast_glob::glob_match(glob, text));
        for repository in registries.catalogue(&site.tenant, host)?.iter().filter(|name| name.starts_with(prefix)) {
            let image = format!("{host}/{repository}");
            match image.parse().and_then(|name| registries.repository(&site.tenant, &name)?.tags()) {
                // cosign keeps signatures and attestations under tags like these.
                Ok(tags) => references.extend(
                    tags.iter()
                        .filter(|tag| !tag.starts_with("sha256-") && (self.tags.is_empty() || any(&self.tags, tag)))
                        .filter(|tag| !any(&self.exclude, &format!("{repository}:{tag}")))
                        .map(|tag| format!("{image}:{tag}")),
                ),
                Err(error) => tally.failed.push(Failure { image, error: error.to_string() }),
            }
        }
        output::note("Found", &counted(references.len(), "tag"));
        Ok(references)
    }
}
