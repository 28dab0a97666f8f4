//! Finds the scan that a user means: by its id, by the start of one, or by its image.

use crate::instance::Instance;
use crate::revision::Revision;
use anyhow::{Result, bail};
use proofline_api::NotFound;
use proofline_catalog::Reader;
use proofline_image::{Image, parse_reference};
use proofline_schemas::Digest;
use proofline_schemas::catalog::ScanSummary;
use proofline_schemas::events::SourceKind;

/// Finds the scan that a text means. A server has its own, which never takes the text for a path.
pub type FindScan<'a> = &'a dyn Fn(&str) -> Result<ScanSummary>;

/// For a user of this machine, whose text may also be the path of an image.
pub fn find_scan(instance: &Instance, text: &str) -> Result<ScanSummary> {
    let catalog = instance.settled_catalog()?;
    let scans_of_image = || {
        // A path may be spelled another way, or hold another image by now.
        let Some(digest) = text.parse().ok().or_else(|| digest_on_disk(instance, text)) else {
            return Ok(Vec::new());
        };
        Ok(catalog.scans("")?.into_iter().filter(|scan| scan.image_digest == digest).collect())
    };
    match find_in_catalog(catalog, text, &scans_of_image)? {
        Some(scan) => Ok(scan),
        None => {
            Err(NotFound(format!("no finished scan matches {text:?}; `proofline score list` shows them all")).into())
        }
    }
}

/// The latest revision of that scan, unless `number` names another.
pub fn find_revision<'a>(instance: &'a Instance, text: &str, number: Option<i32>) -> Result<Revision<'a>> {
    Revision::load(instance, find_scan(instance, text)?, number)
}

/// If the text is no scan's id, `scans_of_image` gives the scans of the image that it stands for.
pub fn find_in_catalog(
    catalog: Reader,
    text: &str,
    scans_of_image: &dyn Fn() -> Result<Vec<ScanSummary>>,
) -> Result<Option<ScanSummary>> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let mut scans = catalog.scans(&text.to_ascii_lowercase())?;
        match scans.len() {
            0 => {}
            1 => return Ok(scans.pop()),
            count => bail!("{text} is the start of {count} scan ids; give more of it"),
        }
    }
    let mut candidates = scans_of_image()?;
    if candidates.is_empty() {
        for (asked_at, scan_id) in catalog.scans_named(text)? {
            if let Some(scan) = catalog.scan(scan_id)? {
                candidates.push(ScanSummary { requested_at: asked_at, ..scan });
            }
        }
    }
    Ok(candidates.into_iter().max_by_key(|scan| (scan.in_fleet, scan.requested_at)))
}

fn digest_on_disk(instance: &Instance, text: &str) -> Option<Digest> {
    let source = parse_reference(text).ok()?;
    if source.kind != SourceKind::Saved {
        return None;
    }
    Some(Image::open(&source, None, instance.layers()).ok()?.digest)
}

/// Whether any of the fields holds the text of a search box, in any letter case. No text matches everything.
pub fn mentions<'a>(wanted: Option<&str>, fields: impl IntoIterator<Item = &'a String>) -> bool {
    let wanted = wanted.unwrap_or_default().trim().as_bytes();
    if wanted.is_empty() {
        return true;
    }
    let holds_it =
        |field: &String| field.as_bytes().windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(wanted));
    fields.into_iter().any(holds_it)
}
