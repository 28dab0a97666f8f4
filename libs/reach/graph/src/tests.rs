//! Graphs of a made-up scripting language, so no machine code is involved.

use crate::*;
use proofline_schemas::Digest;
use proofline_schemas::advisory::{Sink, SinkOrigin};
use proofline_schemas::callgraph::{EdgeReason, Phase};
use proofline_schemas::reach::{LoadState, ReachReason};

const SCRIPT: FileKind = FileKind(100);
const LANGUAGES: Languages = Languages(&[&Scripts]);

struct Scripts;

impl Language for Scripts {
    fn handles(&self, kind: FileKind) -> bool {
        kind == SCRIPT
    }
}

fn script(path: &str) -> FileDescription {
    FileDescription::new(path, Digest([7; 32]), SCRIPT)
}

/// The files are added out of the order of their paths, which the graph must put right.
fn application() -> CallGraph {
    let mut builder = CallGraphBuilder::default();
    let program = builder.add_file(script("/srv/main"));
    let library = builder.add_file(FileDescription { build_id: Some("library".into()), ..script("/lib/yaml") });
    let plugin = builder.add_file(FileDescription { state: LoadState::MaybeLoaded, ..script("/opt/plugin") });
    let main = builder.add_function(program, "main", 0..10);
    let configure = builder.add_function(program, "configure", 10..20);
    let load = builder.add_function(library, "load", 0..10);
    let scan = builder.add_function(library, "scan", 10..20);
    let on_error = builder.add_function(library, "on_error", 20..30);
    let dump = builder.add_function(library, "dump", 30..40);
    let emit = builder.add_function(library, "emit", 40..50);
    let hook = builder.add_function(plugin, "hook", 0..10);
    builder.add_root(main, EdgeKind::Main);
    builder.add_edge(main, configure, EdgeKind::Call);
    builder.add_edge(configure, load, EdgeKind::Call);
    builder.add_edge(load, scan, EdgeKind::Call);
    builder.add_edge(scan, load, EdgeKind::Call);
    builder.add_edge(main, scan, EdgeKind::AddressTaken);
    builder.add_edge(load, on_error, EdgeKind::AddressTaken);
    builder.add_edge(dump, emit, EdgeKind::Call);
    builder.add_edge(main, hook, EdgeKind::Call);
    builder.finish()
}

fn reason(graph: &CallGraph, name: &str) -> ReachReason {
    graph.find(LANGUAGES, name).judgement.reason
}

#[test]
fn a_function_is_judged_by_the_surest_way_to_it() {
    let graph = application();
    assert_eq!(reason(&graph, "scan"), ReachReason::Path);
    assert_eq!(reason(&graph, "on_error"), ReachReason::PossiblePath);
    assert_eq!(reason(&graph, "hook"), ReachReason::MaybeLoaded);
    assert_eq!(reason(&graph, "emit"), ReachReason::FunctionDead);
    assert_eq!(reason(&graph, "missing"), ReachReason::SinkNotLocated);
}

#[test]
fn a_witness_is_the_proven_path_even_where_a_possible_one_is_shorter() {
    let lookup = application().find(LANGUAGES, "scan");
    assert_eq!(lookup.files, ["/lib/yaml"]);
    let witness = lookup.judgement.witness.unwrap();
    let frames: Vec<_> = witness.frames.iter().map(|frame| (&*frame.file, &*frame.function, frame.reason)).collect();
    let expected = [
        ("/srv/main", "main", EdgeReason::Main),
        ("/srv/main", "configure", EdgeReason::DirectCall),
        ("/lib/yaml", "load", EdgeReason::Import),
        ("/lib/yaml", "scan", EdgeReason::DirectCall),
    ];
    assert_eq!(frames, expected);
    assert_eq!(witness.phase, Phase::Runtime);
}

#[test]
fn a_finding_is_ruled_out_only_if_every_firm_sink_is_dead() {
    let graph = application();
    let judge = |sinks: &[Sink]| graph.judge(LANGUAGES, ["/lib/yaml"], sinks);
    let firm = |name: &str| Sink { name: name.into(), origin: SinkOrigin::Evidence };
    let prose = |name: &str| Sink { name: name.into(), origin: SinkOrigin::Prose };
    let without_path = |reason, sink: Option<&str>| Judgement { reason, sink: sink.map(Into::into), witness: None };
    assert_eq!(judge(&[firm("dump"), firm("emit")]), without_path(ReachReason::FunctionDead, Some("dump")));
    assert_eq!(judge(&[firm("dump"), firm("missing")]), without_path(ReachReason::SinkNotLocated, Some("missing")));
    assert_eq!(judge(&[prose("dump")]), without_path(ReachReason::NoSinkData, None));
    assert_eq!(judge(&[firm("dump"), prose("load")]).reason, ReachReason::Path);
}

#[test]
fn a_mapped_file_counts_as_loaded_and_an_unforeseen_one_may_call_anything() {
    let mut graph = application();
    graph.observe(["/opt/plugin"]);
    assert_eq!(reason(&graph, "hook"), ReachReason::PossiblePath);
    assert_eq!(reason(&graph, "emit"), ReachReason::FunctionDead);
    graph.observe(["/tmp/surprise"]);
    assert_eq!(reason(&graph, "emit"), ReachReason::PossiblePath);
}

#[test]
fn debug_symbols_show_a_dead_function_that_was_inlined_into_a_live_one() {
    let mut graph = application();
    let copy = Symbol { name: "emit".into(), address: 12, size: 0, inlined: true };
    let debug = DebugSymbols { build_id: Some("library".into()), symbols: vec![copy], ..DebugSymbols::default() };
    assert_eq!(graph.add_symbols(&debug), 1);
    let witness = graph.find(LANGUAGES, "emit").judgement.witness.unwrap();
    let functions: Vec<_> = witness.frames.iter().map(|frame| &*frame.function).collect();
    assert_eq!(functions, ["main", "configure", "load", "scan", "emit"]);
    assert_eq!(witness.frames[4].reason, EdgeReason::Inlined);
}

#[test]
fn nothing_is_ruled_out_in_a_file_of_an_unknown_language() {
    assert_eq!(application().find(Languages(&[]), "emit").judgement.reason, ReachReason::SinkNotLocated);
}

/// The expected bytes follow postcard's wire format.
#[test]
fn the_stored_form_is_that_of_earlier_releases() {
    let mut builder = CallGraphBuilder::default();
    let file = builder.add_file(FileDescription::new("/a", Digest([7; 32]), FileKind(2)));
    let first = builder.add_function(file, "f", 0..4);
    let second = builder.add_function(file, "g", 4..9);
    builder.add_root(first, EdgeKind::Main);
    builder.add_edge(first, second, EdgeKind::AddressTaken);
    let graph = builder.finish();

    let expected: [&[u8]; 11] = [
        &[1, 2, b'/', b'a'], // There is one file, with this path.
        &postcard::to_stdvec(&Digest([7; 32])).unwrap(),
        &postcard::to_stdvec(&LoadState::Loaded).unwrap(),
        &[2, 2, 0, 0, 0],             // Kind 2, processor `Other(0)`, no build id, and it was analysed.
        &[0, 2, 0, 4, 1, 4, 5, 1],    // The origin, then each function's offset, size and `recorded`.
        &[2, 0, 1, 0, 0, 1, 2, 1, 0], // Each name's text range, function and `inlined`.
        &[2, b'f', b'g', 0, 0, 0],    // The text, the source, the image base, and no runtime table.
        &[2, 3, 2],                   // One function is proven and one is possible.
        &[2],                         // Two incoming edges follow.
        &[1, 0, 6, 0, 1, 0, 0, 0, 0, 0, 0, 0], // No caller, `Main`, site 0, and seven bytes of code.
        &[1, 1, 0, 0, 10, 0, 0],      // From function 0 of file 0, `AddressTaken`, site 0, and no code.
    ];
    let stored = graph.to_bytes().unwrap();
    let packed = stored.strip_prefix(b"PLG1").unwrap();
    assert_eq!(zstd::decode_all(packed).unwrap(), expected.concat());
    assert_eq!(CallGraph::from_bytes(&stored).unwrap(), graph);
}
