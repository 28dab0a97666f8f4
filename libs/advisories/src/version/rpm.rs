//! rpm's order of `epoch:version-release`.

use super::{split_epoch, take_digits, take_while};
use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Ordering {
    parse(a).cmp(&parse(b))
}

/// In rising order: a tilde sorts before the end of the text, and a caret just after it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Segment<'a> {
    Tilde,
    End,
    Caret,
    Letters(&'a str),
    Number { digits: usize, value: &'a str },
}

fn parse(text: &str) -> (Vec<Segment<'_>>, Vec<Segment<'_>>, Option<Vec<Segment<'_>>>) {
    let (epoch, rest) = split_epoch(text);
    let (version, release) = rest.rsplit_once('-').map_or((rest, None), |(version, release)| (version, Some(release)));
    (segments(epoch.filter(|epoch| !epoch.is_empty()).unwrap_or("0")), segments(version), release.map(segments))
}

fn segments(mut text: &str) -> Vec<Segment<'_>> {
    let mut segments = Vec::new();
    while let Some(first) = text.chars().next() {
        if first.is_ascii_digit() {
            let value = take_digits(&mut text).trim_start_matches('0');
            segments.push(Segment::Number { digits: value.len(), value });
        } else if first.is_ascii_alphabetic() {
            segments.push(Segment::Letters(take_while(&mut text, |character| character.is_ascii_alphabetic())));
        } else {
            text = &text[first.len_utf8()..];
            match first {
                '~' => segments.push(Segment::Tilde),
                '^' => segments.push(Segment::Caret),
                _ => {}
            }
        }
    }
    segments.push(Segment::End);
    segments
}
