//! A second language, added as a real one would be.

use crate::analyser::{Analyser, Analysis, Input, analyse};
use crate::native;
use proofline_callgraph::{CallGraph, CallGraphBuilder, EdgeKind, FileDescription, FileKind, Language, Languages};
use proofline_entry::HostDir;
use proofline_native::{Native, NoMemo};
use proofline_schemas::reach::{Closure, Launch, LoadState, LoadedFile, ReachReason};
use std::io;
use std::process::Command;

const SCRIPT: FileKind = FileKind(100);
const SCRIPTS: Analyser = Analyser { name: "scripts", version: 1, language: &Scripts, analyse: analyse_scripts };
const BOTH: Languages = Languages(&[&Native, &Scripts]);

struct Scripts;

impl Language for Scripts {
    fn handles(&self, kind: FileKind) -> bool {
        kind == SCRIPT
    }
}

/// Each line of a script is a function, and the first line of each calls the first of the next script.
fn analyse_scripts(input: &Input, closure: &mut Closure) -> io::Result<CallGraph> {
    let mut builder = CallGraphBuilder::default();
    let mut caller = None;
    // One sorts after the native program and one before it, so that every file's index moves.
    for path in ["/z.script", "/a.script"] {
        let info = input.root.file(path).unwrap();
        let text = String::from_utf8(input.root.read(&info, u64::MAX)?).unwrap();
        let file = builder.add_file(FileDescription::new(path, info.sha256, SCRIPT));
        let functions: Vec<_> =
            (0..).zip(text.lines()).map(|(line, name)| builder.add_function(file, name, line..line + 1)).collect();
        match caller {
            Some(caller) => builder.add_edge(caller, functions[0], EdgeKind::Call),
            None => builder.add_root(functions[0], EdgeKind::Main),
        }
        caller = Some(functions[0]);
        for state in [LoadState::MaybeLoaded, LoadState::Loaded] {
            let because = "imported".to_owned();
            closure.files.push(LoadedFile { path: path.into(), sha256: info.sha256, state, because, build_id: None });
        }
    }
    Ok(builder.finish())
}

fn analyse_image(analysers: &[Analyser], command: &str) -> io::Result<Analysis> {
    let root = tempfile::tempdir().unwrap();
    std::fs::write(root.path().join("z.script"), "top_level\n").unwrap();
    std::fs::write(root.path().join("a.script"), "parse\nunused\n").unwrap();
    std::fs::write(root.path().join("main.c"), "void run(void) {} void _start(void) { run(); }").unwrap();
    let arguments = ["-O0", "-nostdlib", "-static", "-o", "runtime", "main.c"];
    assert!(Command::new("cc").args(arguments).current_dir(&root).status().unwrap().success());
    let launch = Launch { cmd: vec![command.into()], ..Launch::default() };
    analyse(analysers, &Input { root: &HostDir::new(root.path()), launch: &launch, memo: &NoMemo })
}

fn path_to(call_graph: &CallGraph, sink: &str) -> Vec<String> {
    let frames = call_graph.find(BOTH, sink).judgement.witness.unwrap().frames;
    frames.iter().map(|frame| format!("{} {}", frame.file, frame.function)).collect()
}

#[test]
fn a_second_language_joins_the_closure_and_the_stored_call_graph() {
    let Analysis { closure, call_graph } = analyse_image(&[native::ANALYSER, SCRIPTS], "/runtime").unwrap();
    let paths: Vec<_> = closure.files.iter().map(|file| file.path.as_str()).collect();
    assert_eq!(paths, ["/a.script", "/runtime", "/z.script"]);
    assert!(closure.files.iter().all(|file| file.state == LoadState::Loaded));

    let stored = CallGraph::from_bytes(&call_graph.to_bytes().unwrap()).unwrap();
    assert_eq!(path_to(&stored, "run"), ["/runtime _start", "/runtime run"]);
    assert_eq!(path_to(&stored, "parse"), ["/z.script top_level", "/a.script parse"]);
    assert_eq!(stored.find(BOTH, "unused").judgement.reason, ReachReason::FunctionDead);
}

#[test]
fn an_entrypoint_that_cannot_be_traced_rules_nothing_out_in_any_language() {
    let analysis = analyse_image(&[native::ANALYSER, SCRIPTS], "/missing").unwrap();
    assert_eq!(analysis.call_graph.find(BOTH, "unused").judgement.reason, ReachReason::PossiblePath);
}

#[test]
fn a_file_that_two_analysers_claim_is_an_error() {
    let error = analyse_image(&[SCRIPTS, SCRIPTS], "/runtime").err().unwrap();
    assert_eq!(error.to_string(), "two analysers read /a.script");
}
