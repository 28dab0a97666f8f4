//! A chain of calls, with the instruction at each call site.

use super::plain;
use console::style;
use proofline_schemas::callgraph::Witness;
use std::fmt::Write;

pub fn render(path: &Witness) -> String {
    let mut text = String::new();
    let mut file = None;
    for frame in &path.frames {
        if let Some(site) = &frame.call_site {
            let _ = writeln!(text, "{}", style(format!("      {}  {}  {}", site.address, site.bytes, site.text)).dim());
        }
        if file.replace(&frame.file) != Some(&frame.file) {
            let _ = writeln!(
                text,
                "  {}  {}",
                plain(&frame.file),
                style(plain(frame.purl.as_deref().unwrap_or_default())).dim()
            );
        }
        let _ = writeln!(text, "    {}  {}", style(plain(&frame.function)).bold(), style(frame.reason).dim());
    }
    text
}
