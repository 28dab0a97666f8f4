//! `make bench` runs these against the release build. Each prints its figures, and then checks its target.

mod fleet;
mod peers;
mod scale;
mod stages;

use crate::harness::*;
use std::process::Command;
use std::time::Instant;

struct Cost {
    seconds: f64,
    peak_mib: f64,
    stdout: String,
}

/// Runs a command that must succeed, once what was written before it has reached the disk.
fn cost_of(command: &Command) -> Cost {
    let mut timed = Command::new("/usr/bin/time");
    timed.args(["-f", "%M"]).arg(command.get_program()).args(command.get_args());
    copy_environment(command, &mut timed);
    tool("sync", &[]);
    let started = Instant::now();
    let CommandOutput { stdout, stderr, .. } = CommandOutput::from(timed.output().unwrap()).ok();
    let seconds = started.elapsed().as_millis() as f64 / 1e3;
    let kib = stderr.lines().last().unwrap();
    Cost { seconds, peak_mib: kib.parse::<f64>().unwrap() / 1024.0, stdout }
}

fn measure(sandbox: &Sandbox, arguments: &[&str]) -> Cost {
    cost_of(&sandbox.command(arguments))
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A new sandbox with the same data.
fn copy_of(sandbox: &Sandbox) -> Sandbox {
    let copy = Sandbox::new();
    tool("cp", &["-a", &text(sandbox.path("data")), &text(copy.path("data"))]);
    copy
}
