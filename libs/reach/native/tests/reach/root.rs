//! A root directory with this machine's C library in it, for programs that a test builds.

use proofline_callgraph::{CallGraph, Judgement, Languages};
use proofline_native::{HostDir, Native, NoMemo, analyse};
use proofline_schemas::reach::{Closure, Launch};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const LANGUAGES: Languages = Languages(&[&Native]);

pub struct Analysed {
    pub closure: Closure,
    pub graph: CallGraph,
}

/// Runs a shell script that must succeed, and gives its output.
pub fn shell(directory: &Path, variables: &[(&str, &str)], script: &str) -> String {
    let mut command = Command::new("bash");
    let output = command
        .args(["-euo", "pipefail", "-c", script])
        .current_dir(directory)
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The closure and the call graph that a scan by a `proofline` binary stores.
fn scan(proofline: &str, root: &Path, command: &[&str]) -> Analysed {
    let data = tempfile::tempdir().unwrap();
    let entrypoint = serde_json::to_string(command).unwrap();
    let variables = [("P", proofline), ("ROOT", root.to_str().unwrap()), ("ENTRYPOINT", &entrypoint)];
    let report = shell(
        data.path(),
        &variables,
        r#""$P" --data . --offline scan "dir:$ROOT" --entrypoint "$ENTRYPOINT" -f json"#,
    );
    let mut report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let closure: Closure = serde_json::from_value(report["closure"].take()).unwrap();
    let hex = closure.graph.unwrap().hex();
    let stored = fs::read(data.path().join("blobs/blake3").join(&hex[..1]).join(hex)).unwrap();
    Analysed { closure, graph: CallGraph::from_bytes(&stored).unwrap() }
}

/// Analyses with this build of the library, or with the binary in `PROOFLINE_TEST_BINARY`.
pub fn analyse_in(root: &Path, command: &[&str]) -> Analysed {
    if let Ok(proofline) = std::env::var("PROOFLINE_TEST_BINARY") {
        return scan(&proofline, root, command);
    }
    let launch = Launch { cmd: command.iter().map(|word| word.to_string()).collect(), ..Launch::default() };
    let (closure, graph) = analyse(&HostDir::new(root), &launch, &NoMemo).unwrap();
    Analysed { closure, graph }
}

pub fn judge(graph: &CallGraph, sink: &str) -> Judgement {
    graph.find(LANGUAGES, sink).judgement
}

pub struct TestRoot {
    directory: tempfile::TempDir,
}

impl TestRoot {
    pub fn new() -> Self {
        let image = Self { directory: tempfile::tempdir().unwrap() };
        image.run(
            "mkdir app etc; for library in $(ldd /bin/sh | grep -o '/[^ ]*'); do cp -L --parents $library .; done
             for name in libstdc++.so.6 libm.so.6 libgcc_s.so.1; do cp -L $(gcc -print-file-name=$name) lib/; done",
        );
        image
    }

    pub fn root(&self) -> &Path {
        self.directory.path()
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.root().join(inside.trim_start_matches('/'))
    }

    pub fn run(&self, script: &str) -> String {
        shell(self.root(), &[], script)
    }

    /// Builds C source into a file of the root.
    pub fn compile(&self, output: &str, flags: &str, source: &str) {
        fs::create_dir_all(self.path(output).parent().unwrap()).unwrap();
        fs::write(self.path("source.c"), format!("#define _GNU_SOURCE\n#include <dlfcn.h>\n#include <stdio.h>\n#include <stdlib.h>\n#include <unistd.h>\n{source}")).unwrap();
        self.run(&format!("gcc -w -O1 -fno-inline source.c {flags} -o .{output}"));
    }

    pub fn analyse(&self, command: &[&str]) -> Analysed {
        analyse_in(self.root(), command)
    }
}
