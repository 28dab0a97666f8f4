//! The console's files, compiled into the binary as they are.

macro_rules! embedded {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../console/", $name)))),+] };
}

pub type Files = &'static [(&'static str, &'static str)];

pub const STYLES: Files = embedded!["styles/theme.css", "styles/layout.css", "styles/parts.css", "styles/charts.css"];

/// What the page of one scan needs. Each comes after those that it imports.
pub const SCAN_SCRIPTS: Files = &[];
pub const STANDALONE_SCRIPT: Files = &[];
const SERVER_SCRIPTS: Files = &[];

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
