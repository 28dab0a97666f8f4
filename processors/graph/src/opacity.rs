//! Each layer's opaque share, and the files that a verdict may name. A file that a later layer deletes still ships in
//! the image, so it still counts.

use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_schemas::Score;
use proofline_schemas::entropy::{LayerEntropy, LayerOpacity, OpaqueFile};
use proofline_schemas::events::EntropyComputed;
use proofline_schemas::graph::AnalyzedLayer;
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// Of the files with the most opaque bytes, and again of the executables with the highest ratio.
const NAMED_FILES: usize = 50;

pub fn summarize(blobs: &Blobs, events: &[&EntropyComputed]) -> Result<(Vec<AnalyzedLayer>, Vec<OpaqueFile>), Fault> {
    let (mut layers, mut files) = (Vec::new(), Vec::new());
    for event in events {
        let LayerEntropy { total_bytes, files: mut measured, .. } = blobs.get_json(event.entropy)?;
        measured.retain(|file| file.opaque_bytes > 0);
        let (digest, opaque_bytes) = (event.layer.digest, measured.iter().map(|file| file.opaque_bytes).sum());
        let indicators: BTreeSet<_> = measured.iter().flat_map(|file| file.flags.iter().cloned()).collect();
        let (opaque_ratio, indicators) = (Score::ratio(opaque_bytes, total_bytes), indicators.into_iter().collect());
        let opacity = LayerOpacity { digest, opaque_bytes, total_bytes, opaque_ratio, indicators };
        layers.push(AnalyzedLayer { contents: event.contents, entropy: event.entropy, opacity });
        files.extend(measured.into_iter().map(|file| OpaqueFile {
            offset: file.windows.first().map_or(0, |window| window.offset),
            path: file.path,
            sha256: file.sha256,
            layer: digest,
            executable: file.executable,
            opaque_bytes: file.opaque_bytes,
            opaque_ratio: file.opaque_ratio,
            flags: file.flags,
        }));
    }
    files.sort_by_key(|file| Reverse(file.opaque_bytes));
    let mut executables = files.split_off(files.len().min(NAMED_FILES));
    executables.retain(|file| file.executable);
    executables.sort_by_key(|file| Reverse(file.opaque_ratio));
    files.extend(executables.into_iter().take(NAMED_FILES));
    Ok((layers, files))
}
