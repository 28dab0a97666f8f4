//! Finds the scan that a user means: by id, by a prefix of one, or by its image.

use crate::site::Site;
use anyhow::{Context, Result, bail};
use proofline_catalog::Reader;
use proofline_image::{Image, parse_reference};
use proofline_schemas::Digest;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::SourceKind;

pub fn find_scan(site: &Site, catalog: Reader, text: &str) -> Result<ScanSummary> {
    // A path may be spelled another way, or hold another image by now.
    let of_image = || match text.parse().ok().or_else(|| digest_on_disk(site, text)) {
        Some(digest) => Ok(catalog.scans("")?.into_iter().filter(|scan| scan.image_digest == digest).collect()),
        None => Ok(Vec::new()),
    };
    let found = find_in_catalog(catalog, text, &of_image)?;
    found.with_context(|| format!("no finished scan matches {text:?}; `proofline score list` shows them all"))
}

/// Never takes the text for a path. `of_image` gives the scans of the image that it stands for, if it is no scan's id.
pub fn find_in_catalog(
    catalog: Reader,
    text: &str,
    of_image: &dyn Fn() -> Result<Vec<ScanSummary>>,
) -> Result<Option<ScanSummary>> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let mut scans = catalog.scans(&text.to_ascii_lowercase())?;
        match scans.len() {
            0 => {}
            1 => return Ok(scans.pop()),
            count => bail!("{text} is the start of {count} scan ids; give more of it"),
        }
    }
    let mut candidates = of_image()?;
    if candidates.is_empty() {
        for (asked_at, scan) in catalog.scans_named(text)? {
            candidates.extend(catalog.scan(scan)?.map(|scan| ScanSummary { requested_at: asked_at, ..scan }));
        }
    }
    Ok(candidates.into_iter().max_by_key(|scan| (scan.in_fleet, scan.requested_at)))
}

/// Whether the text can only mean a scan that exists, and not an image to scan.
pub fn is_id(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit()) || text.starts_with("sha256:")
}

fn digest_on_disk(site: &Site, text: &str) -> Option<Digest> {
    let source = parse_reference(text).ok().filter(|source| source.kind == SourceKind::Saved)?;
    Some(Image::open(&source, None, &site.parts.store).ok()?.digest)
}
