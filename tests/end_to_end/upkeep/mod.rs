//! Notifications, sinks, retention and backups.

mod notifications;
mod retention;
mod sinks;

use crate::harness::*;
use serde_json::json;

/// A desk with one advisory for each of `alpha` and `beta`, which are CVE-2001-0001 and CVE-2001-0002.
fn advised(desk: Desk) -> Desk {
    for (id, package) in [("CVE-2001-0001", "alpha"), ("CVE-2001-0002", "beta")] {
        std::fs::create_dir_all(desk.path("osv")).unwrap();
        desk.write(&format!("osv/{id}.json"), advisory(id, package).to_string());
    }
    desk.run(&["feeds", "import", &text(desk.path("osv"))]).ok();
    desk
}

fn image(desk: &mut Desk, tag: &str, packages: &[&str]) -> String {
    let packages: Vec<_> = packages.iter().map(|&name| (name, "1")).collect();
    desk.layout.image(tag, &[&debian(&packages).file("tag", tag).gzip()], json!({}))
}

/// Imports a day's EPSS for CVE-2001-0001.
fn import_day(desk: &Desk, day: u32, score: &str) {
    desk.run(&["feeds", "import", &desk.write("epss.csv", epss(day, &[("CVE-2001-0001", score)]))]).ok();
}

/// Adds to the config file, or makes one.
fn configure(desk: &mut Desk, section: &str) {
    let before = std::fs::read_to_string(desk.path("config.toml")).unwrap_or_default();
    desk.environment.push(("PROOFLINE_CONFIG", desk.write("config.toml", format!("{before}\n{section}"))));
}

/// Times are whole seconds, so even a class of zero days lasts until the next.
fn let_a_second_pass() {
    std::thread::sleep(std::time::Duration::from_millis(1100));
}
