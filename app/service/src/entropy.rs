//! The opaque bytes of one file, or of an image.

use crate::instance::Instance;
use crate::revision::Revision;
use anyhow::{Context, Result};
use proofline_api::reports::ImageEntropy;
use proofline_entropy::{Detail, measure};
use proofline_image::{Image, parse_reference};
use proofline_schemas::entropy::{EntropyReport, EntropySummary, FileEntropy, LayerEntropy, REPORT_SCHEMA};
use proofline_schemas::{Digest, Timestamp};
use std::cmp::Reverse;
use std::path::Path;

/// The windows are most of a report's bytes, and only an auditor needs them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Windows {
    Listed,
    LeftOut,
}

/// An image's files from all its layers, the most opaque first.
pub struct RankedFiles {
    pub summary: EntropySummary,
    pub report: EntropyReport,
}

/// Whether the text names a single file, and not an image. A saved image is a file too.
pub fn is_plain_file(instance: &Instance, target: &str, platform: Option<&str>) -> bool {
    if !Path::new(target).is_file() {
        return false;
    }
    parse_reference(target).and_then(|source| Image::open(&source, platform, instance.layers())).is_err()
}

/// The report holds just that file.
pub fn of_file(path: &str) -> Result<EntropyReport> {
    let cannot_read = || format!("cannot read {path}");
    let bytes = std::fs::read(path).with_context(cannot_read)?;
    let measured = measure(&bytes.as_slice(), Digest::of(&bytes), Detail::All).with_context(cannot_read)?;
    Ok(EntropyReport {
        schema: REPORT_SCHEMA.into(),
        generated_at: Timestamp::now(),
        image_digest: None,
        layer_digest: None,
        files: vec![FileEntropy { path: path.to_owned(), ..measured }],
    })
}

/// The summary, and a report for each layer.
pub fn of_layers(revision: &Revision, windows: Windows) -> Result<ImageEntropy> {
    let mut reports = Vec::new();
    for layer in revision.assembled_image()?.layers {
        let LayerEntropy { mut files, .. } = revision.blobs().get_json(layer.entropy)?;
        if windows == Windows::LeftOut {
            for file in &mut files {
                file.windows.clear();
            }
        }
        reports.push(EntropyReport {
            schema: REPORT_SCHEMA.into(),
            generated_at: revision.scored.created_at,
            image_digest: Some(revision.scored.image_digest),
            layer_digest: Some(layer.opacity.digest),
            files,
        });
    }
    Ok(ImageEntropy { summary: revision.result()?.entropy, reports })
}

pub fn ranked_files(revision: &Revision, top: usize) -> Result<RankedFiles> {
    let ImageEntropy { summary, reports } = of_layers(revision, Windows::Listed)?;
    let mut files: Vec<_> = reports.into_iter().flat_map(|report| report.files).collect();
    files.sort_by_key(|file| Reverse(file.opaque_bytes));
    files.truncate(top);
    let report = EntropyReport {
        schema: REPORT_SCHEMA.into(),
        generated_at: summary.generated_at,
        image_digest: Some(summary.image_digest),
        layer_digest: None,
        files,
    };
    Ok(RankedFiles { summary, report })
}
