//! ELF, PE and Mach-O. First byte: 0 one binary's graph, 1 a process, 2 debug symbols, 3 sections for entropy, 4 a mangled name.
#![no_main]

use proofline_callgraph::{CallGraph, Languages};
use proofline_entropy::{Detail, measure};
use proofline_fuzz::Files;
use proofline_native::{Native, NoMemo, analyse, demangle, read_debug_symbols, richgraph};
use proofline_schemas::Digest;
use proofline_schemas::reach::Launch;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((kind, bytes)) = input.split_first() else { return };
    match kind % 5 {
        0 => {
            if let Ok(graph) = richgraph::of_binary(bytes, None, None) {
                assert_eq!(richgraph::check(&graph), Ok(()));
            }
        }
        1 => process(bytes),
        2 => drop(read_debug_symbols(bytes)),
        3 => drop(measure(&bytes, Digest::of(b""), Detail::All)),
        _ => drop(demangle(&String::from_utf8_lossy(bytes))),
    }
});

/// The file is its own C library too, so that imports are bound.
fn process(bytes: &[u8]) {
    let root = Files { entries: vec![("/app/main", bytes), ("/lib/libc.so.6", bytes)] };
    let launch = Launch { cmd: vec!["/app/main".into()], ..Launch::default() };
    let (_, graph) = analyse(&root, &launch, &NoMemo).unwrap();
    let graph = CallGraph::from_bytes(&graph.to_bytes().unwrap()).unwrap();
    let languages = Languages(&[&Native]);
    graph.functions(languages);
    for sink in ["copy_header", "main.main"] {
        graph.find(languages, sink);
    }
}
