//! Finds the scan that a user means: by id, by a prefix of one, or by its image.

use crate::site::Site;
use anyhow::{Context, Result, bail};
use proofline_catalog::Reader;
use proofline_image::{Image, parse_reference};
use proofline_schemas::Digest;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::SourceKind;

pub fn find_scan(site: &Site, catalog: Reader, text: &str) -> Result<ScanSummary> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let mut scans = catalog.scans(&text.to_ascii_lowercase())?;
        match scans.len() {
            0 => {}
            1 => return Ok(scans.remove(0)),
            count => bail!("{text} is the start of {count} scan ids; give more of it"),
        }
    }
    let mut named = Vec::new();
    for (asked_at, scan) in catalog.scans_named(text)? {
        named.extend(catalog.scan(scan)?.map(|scan| ScanSummary { requested_at: asked_at, ..scan }));
    }
    // A path may be spelled another way, or hold another image by now.
    let mut candidates = match text.parse().ok().or_else(|| digest_on_disk(site, text)) {
        Some(digest) => catalog.scans("")?.into_iter().filter(|scan| scan.image_digest == digest).collect(),
        None => Vec::new(),
    };
    if candidates.is_empty() {
        candidates = named;
    }
    let latest = candidates.into_iter().max_by_key(|scan| (scan.in_fleet, scan.requested_at));
    latest.with_context(|| format!("no finished scan matches {text:?}; `proofline score list` shows them all"))
}

fn digest_on_disk(site: &Site, text: &str) -> Option<Digest> {
    let source = parse_reference(text).ok().filter(|source| source.kind == SourceKind::Saved)?;
    Some(Image::open(&source, None, &site.parts.store).ok()?.digest)
}
