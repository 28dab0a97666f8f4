//! Notifications, sinks, retention and backups.

mod notifications;
mod retention;
mod sinks;

use crate::harness::*;
use serde_json::json;

/// A sandbox with one advisory for each of `alpha` and `beta`, which are CVE-2001-0001 and CVE-2001-0002.
fn with_advisories(sandbox: Sandbox) -> Sandbox {
    for (id, package) in [("CVE-2001-0001", "alpha"), ("CVE-2001-0002", "beta")] {
        std::fs::create_dir_all(sandbox.path("osv")).unwrap();
        sandbox.write(&format!("osv/{id}.json"), advisory(id, package).to_string());
    }
    sandbox.run(&["feeds", "import", &text(sandbox.path("osv"))]).ok();
    sandbox
}

fn image(sandbox: &mut Sandbox, tag: &str, packages: &[&str]) -> String {
    let packages: Vec<_> = packages.iter().map(|&name| (name, "1")).collect();
    sandbox.layout.image(tag, &[&debian(&packages).file("tag", tag).gzip()], json!({}))
}

/// Imports a day's EPSS for CVE-2001-0001.
fn import_day(sandbox: &Sandbox, day: u32, score: &str) {
    sandbox.run(&["feeds", "import", &sandbox.write("epss.csv", epss(day, &[("CVE-2001-0001", score)]))]).ok();
}

/// Adds to the config file, or makes one.
fn configure(sandbox: &mut Sandbox, section: &str) {
    let before = std::fs::read_to_string(sandbox.path("config.toml")).unwrap_or_default();
    sandbox.environment.push(("PROOFLINE_CONFIG", sandbox.write("config.toml", format!("{before}\n{section}"))));
}

/// Times are whole seconds, so even a class of zero days lasts until the next.
fn let_a_second_pass() {
    std::thread::sleep(std::time::Duration::from_millis(1100));
}
