//! A chain of calls, with the instruction at each call site.

use console::style;
use proofline_schemas::callgraph::Witness;
use proofline_text::plain;

pub fn call_path(path: &Witness) -> String {
    let mut text = String::new();
    let mut current_file = None;
    for frame in &path.frames {
        if let Some(site) = &frame.call_site {
            let instruction = format!("      {}  {}  {}", site.address, site.bytes, site.text);
            text += &format!("{}\n", style(instruction).dim());
        }
        if current_file != Some(&frame.file) {
            current_file = Some(&frame.file);
            let purl = plain(frame.purl.as_deref().unwrap_or_default());
            text += &format!("  {}  {}\n", plain(&frame.file), style(purl).dim());
        }
        text += &format!("    {}  {}\n", style(plain(&frame.function)).bold(), style(frame.reason).dim());
    }
    text
}
