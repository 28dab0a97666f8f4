//! The console's files, compiled into the binary as they are.

macro_rules! embedded {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../console/", $name)))),+] };
}

pub type Files = &'static [(&'static str, &'static str)];

pub const STYLES: Files = embedded!["styles/theme.css", "styles/layout.css", "styles/parts.css", "styles/charts.css"];

/// What the page of one scan needs. Each comes after those that it imports.
pub const SCAN_SCRIPTS: Files = embedded![
    "lib/dom.js",
    "lib/format.js",
    "lib/api.js",
    "lib/links.js",
    "lib/badges.js",
    "lib/parts.js",
    "lib/tables.js",
    "lib/breakdown.js",
    "lib/shell.js",
    "pages/unknowns.js",
    "pages/scan/address.js",
    "pages/scan/findings.js",
    "pages/scan/inventory.js",
    "pages/scan/entry.js",
    "pages/scan/entropy.js",
    "pages/scan/diff.js",
    "pages/scan/history.js",
    "pages/scan/proof.js",
    "pages/scan/summary.js",
    "pages/finding.js",
    "pages/scan/page.js"
];
pub const STANDALONE_SCRIPT: Files = embedded!["standalone.js"];
const SERVER_SCRIPTS: Files = embedded![
    "lib/graph-view.js",
    "lib/trend.js",
    "pages/binary.js",
    "pages/feeds.js",
    "pages/fleet.js",
    "pages/search.js",
    "pages/sign-in.js",
    "pages/submit.js",
    "main.js"
];

/// The path, media type and content of each file that the server gives to anyone. None holds any data.
pub fn served() -> impl Iterator<Item = (String, &'static str, &'static str)> {
    let kinds = [
        (STYLES, "text/css; charset=utf-8"),
        (SCAN_SCRIPTS, "text/javascript; charset=utf-8"),
        (SERVER_SCRIPTS, "text/javascript; charset=utf-8"),
        (embedded!["icon.svg"] as Files, "image/svg+xml"),
    ];
    let files = kinds
        .into_iter()
        .flat_map(|(files, kind)| files.iter().map(move |(name, text)| (format!("/console/{name}"), kind, *text)));
    files.chain([("/".to_owned(), "text/html; charset=utf-8", include_str!("../../console/index.html"))])
}
