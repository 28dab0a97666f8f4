//! Each layer's opaque share, and the files that a verdict may name. A file that a later layer deletes still ships in
//! the image, so it still counts.

use crate::files::{ImageFiles, fault};
use base64::prelude::*;
use md5::Digest as _;
use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_entry::{FileInfo, RootFs};
use proofline_proof::canonical;
use proofline_schemas::Score;
use proofline_schemas::entropy::{LayerEntropy, LayerOpacity, OpaqueFile};
use proofline_schemas::events::EntropyComputed;
use proofline_schemas::graph::AnalyzedLayer;
use proofline_schemas::reach::{Closure, ReachReason, Unanalysed};
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// How many files are named for their opaque bytes, and how many more executables for their opaque ratio.
const NAMED_FILES: usize = 50;
/// A less opaque executable is not compared with its package.
const COMPARED_RATIO: Score = Score::hundredths(10);
const DPKG_LISTS: [&str; 2] = ["/var/lib/dpkg/info", "/var/lib/dpkg/status.d"];
const DATABASES: [&str; 3] = ["/lib/apk/db", "/var/lib/rpm", "/usr/lib/sysimage/rpm"];
const MAX_READ_BYTES: u64 = 128 << 20;

pub struct Opacity {
    pub layers: Vec<AnalyzedLayer>,
    pub opaque_files: Vec<OpaqueFile>,
}

pub fn summarize(blobs: &Blobs, events: &[&EntropyComputed], image: &ImageFiles) -> Result<Opacity, Fault> {
    let mut layers = Vec::new();
    let mut files = Vec::new();
    for event in events {
        let LayerEntropy { total_bytes, files: mut measured, .. } = blobs.get_json(event.entropy)?;
        measured.retain(|file| file.opaque_bytes > 0);
        let digest = event.layer.digest;
        let opaque_bytes = measured.iter().map(|file| file.opaque_bytes).sum();
        let indicators: BTreeSet<_> = measured.iter().flat_map(|file| file.flags.iter().cloned()).collect();
        let opacity = LayerOpacity {
            digest,
            opaque_bytes,
            total_bytes,
            opaque_ratio: Score::ratio(opaque_bytes, total_bytes),
            indicators: indicators.into_iter().collect(),
        };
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
    let mut opaque_files = worth_naming(files);
    compare_with_packages(&mut opaque_files, image, blobs)?;
    Ok(Opacity { layers, opaque_files })
}

/// The files with the most opaque bytes, then the executables with the highest ratio, and every packed executable.
fn worth_naming(mut files: Vec<OpaqueFile>) -> Vec<OpaqueFile> {
    files.sort_by_key(|file| Reverse(file.opaque_bytes));
    let mut executables = files.split_off(files.len().min(NAMED_FILES));
    executables.retain(|file| file.executable);
    executables.sort_by_key(|file| Reverse(file.opaque_ratio));
    for (rank, file) in executables.into_iter().enumerate() {
        if rank < NAMED_FILES || file.is_packed() {
            files.push(file);
        }
    }
    files
}

/// Finds the dense executables that a package database vouches for. The answer is the same for every image on one base.
fn compare_with_packages(files: &mut [OpaqueFile], image: &ImageFiles, blobs: &Blobs) -> Result<(), Fault> {
    let mut dense = Vec::new();
    let mut sought = Vec::new();
    for file in files {
        let is_dense = file.executable && file.opaque_ratio > COMPARED_RATIO && !file.is_packed();
        if is_dense
            && let Some(current) = image.file(&file.path)
            && current.sha256 == file.sha256
            && current.size <= MAX_READ_BYTES
        {
            dense.push(file);
            sought.push(current);
        }
    }
    if sought.is_empty() {
        return Ok(());
    }
    let records = checksum_records(image);
    let hashes = [&sought, &records].map(|files| files.iter().map(|file| file.sha256).collect::<Vec<_>>());
    let key = format!("vouched-{}-{}", crate::VERSION, canonical::digest(&hashes));
    let vouched = match blobs.memo(&key) {
        Some(known) => known.to_vec(),
        None => {
            let found = look_up(&sought, &records, image).map_err(fault)?;
            blobs.put_memo(&key, &found)?;
            found
        }
    };
    for (file, vouched) in dense.into_iter().zip(vouched) {
        file.matches_package = vouched != 0;
    }
    Ok(())
}

/// The files in which package managers keep the checksums of what they installed.
fn checksum_records(image: &ImageFiles) -> Vec<FileInfo> {
    let mut records = Vec::new();
    for directory in DPKG_LISTS.iter().chain(&DATABASES) {
        for name in image.list(directory) {
            let path = format!("{directory}/{name}");
            if !path.contains("/dpkg/") || path.ends_with(".md5sums") {
                records.extend(image.file(&path));
            }
        }
    }
    records
}

/// A one for each file whose digest is in a record: MD5 for dpkg, SHA-1 for apk, SHA-256 for rpm.
fn look_up(files: &[FileInfo], records: &[FileInfo], image: &ImageFiles) -> std::io::Result<Vec<u8>> {
    let digests = |file: &FileInfo| {
        let bytes = image.read(file, MAX_READ_BYTES)?;
        let sha1 = format!("Z:Q1{}", BASE64_STANDARD.encode(sha1::Sha1::digest(&bytes)));
        Ok([const_hex::encode(md5::Md5::digest(&bytes)), sha1, file.sha256.hex()])
    };
    let digests = files.iter().map(digests).collect::<std::io::Result<Vec<_>>>()?;
    let mut found = vec![0; files.len()];
    for record in records {
        let bytes = image.read(record, MAX_READ_BYTES)?;
        for (digests, found) in digests.iter().zip(&mut found) {
            if digests.iter().any(|digest| memchr::memmem::find(&bytes, digest.as_bytes()).is_some()) {
                *found = 1;
            }
        }
    }
    Ok(found)
}

/// A packed file in the closure may run anything, whether or not its stub could be analysed.
pub fn mark_packed(closure: &mut Closure, files: &[OpaqueFile]) {
    for loaded in &closure.files {
        let is_packed = files.iter().any(|file| file.is_packed() && file.sha256 == loaded.sha256);
        let says_so = |known: &Unanalysed| known.path == loaded.path && known.reason == ReachReason::Packed;
        if is_packed && !closure.unanalysed.iter().any(says_so) {
            let packed =
                Unanalysed { path: loaded.path.clone(), reason: ReachReason::Packed, detail: "it is packed".into() };
            closure.unanalysed.insert(0, packed);
        }
    }
}
