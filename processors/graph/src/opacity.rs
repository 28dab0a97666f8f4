//! Each layer's opaque share, and the files that a verdict may name. A file that a later layer deletes still ships in
//! the image, so it still counts.

use crate::files::{ImageFiles, fault};
use base64::prelude::*;
use md5::Digest as _;
use proofline_binary::{FileInfo, RootFs};
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_proof::canonical;
use proofline_schemas::Score;
use proofline_schemas::entropy::{LayerEntropy, LayerOpacity, OpaqueFile};
use proofline_schemas::events::EntropyComputed;
use proofline_schemas::graph::AnalyzedLayer;
use proofline_schemas::reach::{Closure, ReachReason, Unanalysed};
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// Of the files with the most opaque bytes, and again of the executables with the highest ratio. Every packed file is named.
const NAMED_FILES: usize = 50;
/// A less opaque executable is not compared with its package.
const COMPARED_RATIO: Score = Score::hundredths(10);
const DPKG_LISTS: [&str; 2] = ["/var/lib/dpkg/info", "/var/lib/dpkg/status.d"];
const DATABASES: [&str; 3] = ["/lib/apk/db", "/var/lib/rpm", "/usr/lib/sysimage/rpm"];
const MAX_READ_BYTES: u64 = 128 << 20;

pub fn summarize(
    blobs: &Blobs,
    events: &[&EntropyComputed],
    image: &ImageFiles,
) -> Result<(Vec<AnalyzedLayer>, Vec<OpaqueFile>), Fault> {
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
            offset: file.opaque_offset.unwrap_or(0),
            path: file.path,
            sha256: file.sha256,
            layer: digest,
            executable: file.executable,
            opaque_bytes: file.opaque_bytes,
            opaque_ratio: file.opaque_ratio,
            flags: file.flags,
            matches_package: false,
            waiver: None,
        }));
    }
    files.sort_by_key(|file| Reverse(file.opaque_bytes));
    let mut executables = files.split_off(files.len().min(NAMED_FILES));
    executables.retain(|file| file.executable);
    executables.sort_by_key(|file| Reverse(file.opaque_ratio));
    files.extend(
        executables
            .into_iter()
            .enumerate()
            .filter(|(rank, file)| *rank < NAMED_FILES || file.is_packed())
            .map(|(_, file)| file),
    );
    compare_with_packages(&mut files, image, blobs)?;
    Ok((layers, files))
}

/// Finds the dense executables that a package database vouches for. The answer is the same for every image on one base.
fn compare_with_packages(files: &mut [OpaqueFile], image: &ImageFiles, blobs: &Blobs) -> Result<(), Fault> {
    let is_dense = |file: &&mut OpaqueFile| file.executable && file.opaque_ratio > COMPARED_RATIO && !file.is_packed();
    let still_there = |file: &OpaqueFile| {
        image.file(&file.path).filter(|current| current.sha256 == file.sha256 && current.size <= MAX_READ_BYTES)
    };
    let dense =
        files.iter_mut().filter(is_dense).filter_map(|file| Some((still_there(file)?, &mut file.matches_package)));
    let (sought, verdicts): (Vec<_>, Vec<_>) = dense.unzip();
    if sought.is_empty() {
        return Ok(());
    }
    let directories = DPKG_LISTS.iter().chain(&DATABASES);
    let paths = directories
        .flat_map(|directory| image.list(directory).into_iter().map(move |name| format!("{directory}/{name}")));
    let records = paths.filter(|path| !path.contains("/dpkg/") || path.ends_with(".md5sums"));
    let records: Vec<_> = records.filter_map(|path| image.file(&path)).collect();

    let hashes = [&sought, &records].map(|files| files.iter().map(|file| file.sha256).collect::<Vec<_>>());
    let key = format!("vouched-{}-{}", crate::VERSION, canonical::digest(&hashes));
    let vouched = match blobs.memo(&key) {
        Some(known) => known.to_vec(),
        None => {
            let found = look_up(&sought, &records, image).map_err(fault)?;
            blobs.put_memo(&key, &found).map(|()| found)?
        }
    };
    verdicts.into_iter().zip(vouched).for_each(|(verdict, vouched)| *verdict = vouched != 0);
    Ok(())
}

/// A one for each file whose digest is in a record: MD5 for dpkg, SHA-1 for apk, SHA-256 for rpm.
fn look_up(files: &[FileInfo], records: &[FileInfo], image: &ImageFiles) -> std::io::Result<Vec<u8>> {
    let digests = |file: &FileInfo| {
        let bytes = image.read(file, MAX_READ_BYTES)?;
        let sha1 = format!("Z:Q1{}", BASE64_STANDARD.encode(sha1::Sha1::digest(&bytes)));
        Ok([hex::encode(md5::Md5::digest(&bytes)), sha1, file.sha256.hex()])
    };
    let (digests, mut found) = (files.iter().map(digests).collect::<std::io::Result<Vec<_>>>()?, vec![0; files.len()]);
    for record in records {
        let bytes = image.read(record, MAX_READ_BYTES)?;
        for (digests, found) in digests.iter().zip(&mut found) {
            *found |= u8::from(digests.iter().any(|digest| memchr::memmem::find(&bytes, digest.as_bytes()).is_some()));
        }
    }
    Ok(found)
}

/// A packed file in the closure may run anything, whether or not its stub could be analysed.
pub fn mark_packed(closure: &mut Closure, files: &[OpaqueFile]) {
    for loaded in
        closure.files.iter().filter(|loaded| files.iter().any(|file| file.is_packed() && file.sha256 == loaded.sha256))
    {
        if !closure.unanalysed.iter().any(|known| known.path == loaded.path && known.reason == ReachReason::Packed) {
            closure.unanalysed.insert(
                0,
                Unanalysed { path: loaded.path.clone(), reason: ReachReason::Packed, detail: "it is packed".into() },
            );
        }
    }
}
