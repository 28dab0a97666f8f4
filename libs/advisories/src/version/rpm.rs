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

/// Versions are ordered by these fields, in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version<'a> {
    epoch: Vec<Segment<'a>>,
    version: Vec<Segment<'a>>,
    release: Option<Vec<Segment<'a>>>,
}

fn parse(text: &str) -> Version<'_> {
    let (epoch, rest) = split_epoch(text);
    let epoch = segments(epoch.filter(|epoch| !epoch.is_empty()).unwrap_or("0"));
    match rest.rsplit_once('-') {
        Some((version, release)) => Version { epoch, version: segments(version), release: Some(segments(release)) },
        None => Version { epoch, version: segments(rest), release: None },
    }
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
