//! The order of `Gem::Version`.

use super::{compare_numbers, compare_padded, is_number, take_while};
use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Option<Ordering> {
    let (a, b) = (a.replace('-', ".pre."), b.replace('-', ".pre."));
    Some(compare_padded(segments(&a)?, segments(&b)?, |a, b| {
        let (a, b) = (a.unwrap_or("0"), b.unwrap_or("0"));
        match (is_number(a), is_number(b)) {
            (true, true) => compare_numbers(a, b),
            (a_is_number, b_is_number) => a_is_number.cmp(&b_is_number).then(a.cmp(b)),
        }
    }))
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
            segments.push(Some(take_while(&mut part, |character| test(&character))).filter(|run| !run.is_empty())?);
        }
    }
    let prerelease = segments.split_off(segments.iter().take_while(|segment| is_number(segment)).count());
    while segments.pop_if(|segment| compare_numbers(segment, "0").is_eq()).is_some() {}
    segments.extend(prerelease);
    Some(segments)
}
