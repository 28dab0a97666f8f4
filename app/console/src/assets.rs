//! The list of the console's files.

pub(crate) struct Asset {
    name: &'static str,
    pub text: &'static str,
}

macro_rules! embedded {
    ($($name:literal),+ $(,)?) => { &[$(Asset { name: $name, text: include_str!(concat!("../", $name)) }),+] };
}

pub(crate) const STYLES: &[Asset] =
    embedded!["styles/theme.css", "styles/layout.css", "styles/parts.css", "styles/charts.css"];

/// What the page of one scan needs. Each comes after those that it imports.
pub(crate) const SCAN_SCRIPTS: &[Asset] = embedded![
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

/// Starts a saved page, which has no server to ask.
pub(crate) const STANDALONE_SCRIPT: &[Asset] = embedded!["standalone.js"];

/// The pages that work only with a server.
const SERVER_SCRIPTS: &[Asset] = embedded![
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

const ICONS: &[Asset] = embedded!["icon.svg"];

pub struct ServedFile {
    pub path: String,
    pub media_type: &'static str,
    pub content: &'static str,
}

/// The files that the server gives to anyone. None holds any data.
pub fn served_files() -> Vec<ServedFile> {
    let index = ServedFile {
        path: "/".to_owned(),
        media_type: "text/html; charset=utf-8",
        content: include_str!("../index.html"),
    };
    let mut files = vec![index];
    for (assets, media_type) in [
        (STYLES, "text/css; charset=utf-8"),
        (SCAN_SCRIPTS, "text/javascript; charset=utf-8"),
        (SERVER_SCRIPTS, "text/javascript; charset=utf-8"),
        (ICONS, "image/svg+xml"),
    ] {
        for asset in assets {
            files.push(ServedFile { path: format!("/console/{}", asset.name), media_type, content: asset.text });
        }
    }
    files
}
