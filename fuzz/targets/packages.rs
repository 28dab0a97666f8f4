//! Package databases and metadata. The first byte picks the file's path, and so its analyzer.
#![no_main]

use proofline_image::testing::Layer;
use proofline_schemas::layer::Fact;

/// `seed.py` reads the same list.
const PATHS: &str = include_str!("package_paths.txt");

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&kind, bytes)) = input.split_first() else { return };
    let Some(path) = PATHS.lines().nth(kind.into()) else { return };
    let (unpacked, content) = proofline_fuzz::unpack(&Layer::default().executable(path, bytes).tar()).unwrap();
    // An error would blame this machine for what is the file's fault.
    let metadata = proofline_extract::analyzers::run(&unpacked, &content).unwrap();
    for fact in metadata.iter().flat_map(|file| &file.facts) {
        assert!(!matches!(fact, Fact::Unreadable(why) if why.is_empty()));
    }
    proofline_proof::canonical::to_vec(&metadata);
});
