//! Damaged, packed and foreign files.

use crate::root::{Analysed, TestRoot, judge};
use proofline_native::{read_debug_symbols, richgraph};
use proofline_schemas::Digest;
use proofline_schemas::reach::{ReachReason, Reachability};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use std::fs;

const SOURCE: &str = "void unused(void) { puts(\"unused\"); } int main() { puts(\"x\"); }";

#[test]
fn a_truncated_library_rules_nothing_out() {
    let image = TestRoot::new();
    image.compile("/lib/libcut.so", "-shared -fPIC", "void speak(void) {}");
    image.compile("/app/main", "-Llib -lcut", "void speak(void); int main() { speak(); }");
    image.run("truncate -s 5000 lib/libcut.so");
    let Analysed { closure, graph } = image.analyse(&["/app/main"]);
    assert_eq!(
        closure.unanalysed.iter().map(|file| (&*file.path, file.reason)).collect::<Vec<_>>(),
        [("/lib/libcut.so", ReachReason::Limit)]
    );
    assert_eq!(judge(&graph, "strfry").reason.class(), Reachability::Unknown);
}

#[test]
fn encrypted_or_self_modifying_code_is_packed() {
    let image = TestRoot::new();
    let noise: Vec<String> =
        (0..2000u32).flat_map(|n| Digest::of(&n.to_le_bytes()).0).map(|byte| byte.to_string()).collect();
    let hidden = format!("__asm__(\".text\\n.byte {}\"); {SOURCE}", noise.join(","));
    for (flags, source) in [("", &*hidden), ("-static -nostdlib -Wl,-N", "void unused(void) {} void _start(void) {}")] {
        image.compile("/app/main", flags, source);
        let Analysed { closure, graph } = image.analyse(&["/app/main"]);
        assert_eq!(closure.unanalysed[0].reason, ReachReason::Packed);
        assert_eq!(judge(&graph, "unused").reason, ReachReason::Packed);
    }
}

#[test]
fn a_file_with_no_section_table_is_still_read() {
    let image = TestRoot::new();
    image.compile("/app/main", "", SOURCE);
    let mut bytes = fs::read(image.path("app/main")).unwrap();
    bytes[0x28..0x30].fill(0);
    bytes[0x3c..0x40].fill(0);
    fs::write(image.path("app/main"), bytes).unwrap();
    assert_eq!(image.run("app/main"), "x\n");
    let Analysed { closure, graph } = image.analyse(&["/app/main"]);
    assert!(closure.unanalysed.is_empty());
    assert_ne!(judge(&graph, "puts").reason.class(), Reachability::NotProvenReachable);
    assert_eq!(judge(&graph, "strfry").reason, ReachReason::FunctionDead);
}

#[test]
fn code_for_another_processor_keeps_its_libraries() {
    let image = TestRoot::new();
    image.compile("/lib/libfar.so", "-shared -fPIC -nostdlib", "void speak(void) {} void unused(void) {}");
    image.compile("/app/main", "-nostdlib -Llib -lfar", "void speak(void); void _start(void) { speak(); }");
    image.run("for file in app/main lib/libfar.so; do printf '\\363' | dd of=$file bs=1 seek=18 conv=notrunc; done");
    let Analysed { closure, graph } = image.analyse(&["/app/main"]);
    assert!(closure.files.iter().any(|file| file.path == "/lib/libfar.so"));
    assert_eq!(judge(&graph, "unused").reason, ReachReason::SinkNotLocated);
}

/// Changes bytes at random, most of them in the headers. Whatever comes out must be a well-formed graph or an error.
pub fn mutate(original: &[u8]) {
    let places = prop_oneof![0..original.len().min(1024), 0..original.len()];
    let changes = prop::collection::vec((places, prop_oneof![Just(0u8), Just(0xff), any::<u8>()]), 1..12);
    let config = Config { cases: 400, rng_seed: RngSeed::Fixed(11), failure_persistence: None, ..Config::default() };
    let check = |changes: Vec<(usize, u8)>| {
        let mut bytes = original.to_vec();
        for (at, byte) in changes {
            bytes[at] = byte;
        }
        drop(read_debug_symbols(&bytes));
        match richgraph::of_binary(&bytes, None, None) {
            Ok(graph) => prop_assert_eq!(richgraph::check(&graph), Ok(())),
            Err(error) => prop_assert!(!error.to_string().contains("contradict"), "a parser panicked"),
        }
        Ok(())
    };
    TestRunner::new(config).run(&changes, check).unwrap();
}

#[test]
fn no_damage_makes_the_analysis_panic() {
    let image = TestRoot::new();
    for flags in ["-g -Wl,-z,pack-relative-relocs,-z,noseparate-code", "-no-pie -Wl,-z,noseparate-code"] {
        image.compile("/app/main", flags, SOURCE);
        mutate(&fs::read(image.path("app/main")).unwrap());
    }
}
