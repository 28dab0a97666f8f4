//! Small pieces of the messages that people read.

use proofline_schemas::ScanId;

/// Text from an image or a feed, made safe for a terminal: it can neither move the cursor nor reorder the line.
pub fn plain(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        if character.is_control() || changes_layout(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Unicode's line separators and its controls for the direction of text.
fn changes_layout(character: char) -> bool {
    matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// An error with its causes, on one line.
pub fn describe_error(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1) {
        let cause = cause.to_string();
        // Some errors repeat their cause in their own text.
        if !text.contains(&cause) {
            text += ": ";
            text += &cause;
        }
    }
    text
}

/// The innermost cause of an error.
pub fn root_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// A number with its noun, such as "1 scan" or "2 scans".
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or_default() {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// The start of a scan id, which commands accept in place of the whole.
pub fn short_id(scan: ScanId) -> String {
    scan.to_string()[..12].to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_direction_marks_become_visible() {
        assert_eq!(plain("a\x1b[2J\r\n\u{202e}é"), "a\\u{1b}[2J\\r\\n\\u{202e}é");
    }

    #[test]
    fn a_cause_that_an_error_repeats_is_told_once() {
        let error = anyhow::anyhow!("no space").context("cannot write: no space").context("the scan failed");
        assert_eq!(describe_error(&error), "the scan failed: cannot write: no space");
    }
}
