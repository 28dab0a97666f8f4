//! Semantic versions as npm, Cargo, Go and NuGet write them: a leading `v` and any count of numbers are allowed.

use super::{compare_numbers, compare_padded, is_number, take_while};
use std::borrow::Cow;
use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Option<Ordering> {
    let ((a_numbers, a_prerelease), (b_numbers, b_prerelease)) = (parse(a)?, parse(b)?);
    let numbers = compare_padded(a_numbers.split('.'), b_numbers.split('.'), |a, b| {
        compare_numbers(a.unwrap_or_default(), b.unwrap_or_default())
    });
    Some(numbers.then_with(|| match (a_prerelease, b_prerelease) {
        ("", _) | (_, "") => a_prerelease.is_empty().cmp(&b_prerelease.is_empty()),
        (a, b) => compare_padded(a.split('.'), b.split('.'), compare_identifiers),
    }))
}

fn compare_identifiers(a: Option<&str>, b: Option<&str>) -> Ordering {
    match (a, b) {
        (Some(a), Some(b)) if is_number(a) && is_number(b) => compare_numbers(a, b),
        (Some(a), Some(b)) => is_number(b).cmp(&is_number(a)).then(a.cmp(b)),
        _ => a.cmp(&b),
    }
}

fn parse(version: &str) -> Option<(&str, &str)> {
    let mut rest = version.strip_prefix('v').unwrap_or(version).split('+').next()?;
    let numbers = take_while(&mut rest, |character| character.is_ascii_digit() || character == '.');
    // Old npm packages leave the hyphen out (1.0.0beta). With no dot, such text is more likely a commit hash.
    let prerelease = rest.strip_prefix('-').or((rest.is_empty() || numbers.contains('.')).then_some(rest))?;
    let valid = numbers.split('.').all(is_number)
        && prerelease.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    valid.then_some((numbers, prerelease))
}

/// Turns a toolchain's name (`go1.21.5 X:boringcrypto`, `go1.22rc1`) into the version that Go's advisories use.
pub fn from_go(version: &str) -> Cow<'_, str> {
    let version = version.split(' ').next().unwrap_or_default();
    let toolchain = version.strip_prefix("go").and_then(|name| name.split('-').next());
    let mut rest = toolchain.unwrap_or(version);
    let numbers = take_while(&mut rest, |character| character.is_ascii_digit() || character == '.');
    match ["rc", "beta"].iter().find_map(|stage| Some((stage, rest.strip_prefix(stage)?))) {
        Some((stage, count)) => format!("{numbers}-{stage}.{count}").into(),
        None => toolchain.unwrap_or(version).into(),
    }
}
