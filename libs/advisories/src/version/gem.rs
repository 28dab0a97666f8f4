//! The order of `Gem::Version`.

use super::{compare_numbers, compare_padded, is_number, take_while};
use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Option<Ordering> {
    let a = a.replace('-', ".pre.");
    let b = b.replace('-', ".pre.");
    Some(compare_padded(segments(&a)?, segments(&b)?, compare_segments))
}

fn compare_segments(a: Option<&str>, b: Option<&str>) -> Ordering {
    let a = a.unwrap_or("0");
    let b = b.unwrap_or("0");
    match (is_number(a), is_number(b)) {
        (true, true) => compare_numbers(a, b),
        (true, false) => Ordering::Greater,
        (false, true) => Ordering::Less,
        (false, false) => a.cmp(b),
    }
}

/// Runs of digits and of letters, less the zeros that stand before the first letters.
fn segments(version: &str) -> Option<Vec<&str>> {
    if !version.starts_with(|first: char| first.is_ascii_digit()) {
        return None;
    }
    let mut segments = Vec::new();
    for mut part in version.split('.') {
        while let Some(first) = part.chars().next() {
            let test = if first.is_ascii_digit() { char::is_ascii_digit } else { char::is_ascii_alphabetic };
            let run = take_while(&mut part, |character| test(&character));
            if run.is_empty() {
                return None;
            }
            segments.push(run);
        }
    }
    let prerelease = segments.split_off(segments.iter().take_while(|segment| is_number(segment)).count());
    while segments.pop_if(|segment| compare_numbers(segment, "0").is_eq()).is_some() {}
    segments.extend(prerelease);
    Some(segments)
}
