//! Layers, and the formats that the entropy stage decodes. First byte: 0 a layer, 1 a tar whose checksums are mended, 2 a file.
#![no_main]

use proofline_entropy::{Detail, measure};
use proofline_image::tree::Tree;
use proofline_schemas::Digest;
use proofline_schemas::layer::EntryKind;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((kind, bytes)) = input.split_first() else { return };
    match kind % 3 {
        0 => layer(bytes),
        1 => layer(&with_checksums(bytes)),
        _ => file(bytes),
    }
});

/// Otherwise nearly every change to a header would end at its checksum.
fn with_checksums(tar: &[u8]) -> Vec<u8> {
    let mut tar = tar.to_vec();
    let (blocks, _rest) = tar.as_chunks_mut::<512>();
    for header in blocks.iter_mut().filter(|block| &block[257..262] == b"ustar") {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    tar
}

fn layer(bytes: &[u8]) {
    let Some((unpacked, content)) = proofline_fuzz::unpack(bytes) else { return };
    proofline_extract::analyzers::run(&unpacked, &content).unwrap();
    for entry in &unpacked.entries {
        if let EntryKind::File(file @ proofline_schemas::layer::FileEntry { size: ..0x10000, .. }) = &entry.kind {
            assert_eq!(Digest::of(&content.read(file, u64::MAX).unwrap()), file.sha256);
        }
    }
    // The second time, its whiteouts and links have something to act on.
    let mut tree = Tree::default();
    for _ in 0..2 {
        if tree.apply(&unpacked.entries).is_err() {
            return;
        }
    }
    tree.walk(&mut |path, _, file| assert_eq!(tree.file(path).map(|(_, found)| found), file));
}

fn file(bytes: &[u8]) {
    // It fails only when its temporary file outgrows what `run` allows.
    let Ok(measured) = measure(&bytes, Digest::of(b""), Detail::All) else { return };
    assert!(measured.opaque_bytes <= measured.raw_opaque_bytes);
    assert!(measured.raw_opaque_bytes <= measured.size);
}
