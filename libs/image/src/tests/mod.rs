mod layers;
mod registries;
mod server;
mod sources;
mod trees;

use std::path::Path;

/// Runs a shell command that must succeed.
fn shell(directory: &Path, script: &str) {
    let status = std::process::Command::new("sh").args(["-ec", script]).current_dir(directory).status().unwrap();
    assert!(status.success(), "{script}");
}
