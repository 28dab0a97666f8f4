//! Input past each limit, a disk that fills, and stored files that rot.

mod damage;
mod full_disk;
mod limits;

use crate::harness::*;
use serde_json::{Value, json};
use std::process::{Command, Stdio};

/// Runs the binary through another program, such as `prlimit`.
fn run_through(sandbox: &Sandbox, wrapper: &[&str], arguments: &[&str]) -> CommandOutput {
    let inner = sandbox.command(arguments);
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(inner.get_program()).args(arguments).stdin(Stdio::null());
    command.env_clear();
    copy_environment(&inner, &mut command);
    command.current_dir(sandbox.path("")).output().unwrap_or_else(|error| panic!("{}: {error}", wrapper[0])).into()
}

/// A static program with no C library.
fn program(sandbox: &Sandbox, assembly: &str) -> Vec<u8> {
    let source = sandbox.write("program.s", format!(".globl _start\n_start:\n{assembly}\n"));
    tool("cc", &["-nostdlib", "-static", "-o", &text(sandbox.path("program")), &source]);
    std::fs::read(sandbox.path("program")).unwrap()
}

/// An image that gives every stage something to store: packages with findings, opaque bytes, a script and a program.
fn small_image(sandbox: &mut Sandbox, tag: &str, program_bytes: usize) -> String {
    let layer = debian(&[("libgreet", "2.1-3")])
        .file("noise", [Rng::new(1).bytes(20_000), tag.into()].concat())
        .executable("bin/main", program(sandbox, &format!("ret\n.data\n.fill {program_bytes}")))
        .executable("start", "#!/bin/main\n");
    sandbox.layout.image(tag, &[&layer.gzip()], json!({"Entrypoint": ["/start"]}))
}

fn scan_arguments(image: &str) -> [&str; 5] {
    ["scan", image, "--deterministic", "--format", "json"]
}

fn root(report: &Value) -> &str {
    string(&report["proofRoot"])
}
