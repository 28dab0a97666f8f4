//! Semantic versions as npm, Cargo, Go and NuGet write them: a leading `v` and any count of numbers are allowed.

use super::{compare_numbers, compare_padded, is_number, take_while};
use std::borrow::Cow;
use std::cmp::Ordering;

struct Version<'a> {
    numbers: &'a str,
    /// Empty for a release.
    prerelease: &'a str,
}

pub fn compare(a: &str, b: &str) -> Option<Ordering> {
    let a = parse(a)?;
    let b = parse(b)?;
    let numbers = compare_padded(a.numbers.split('.'), b.numbers.split('.'), |a, b| {
        compare_numbers(a.unwrap_or_default(), b.unwrap_or_default())
    });
    Some(numbers.then_with(|| compare_prereleases(a.prerelease, b.prerelease)))
}

/// A release comes after all of its prereleases.
fn compare_prereleases(a: &str, b: &str) -> Ordering {
    match (a, b) {
        ("", "") => Ordering::Equal,
        ("", _) => Ordering::Greater,
        (_, "") => Ordering::Less,
        _ => compare_padded(a.split('.'), b.split('.'), compare_identifiers),
    }
}

fn compare_identifiers(a: Option<&str>, b: Option<&str>) -> Ordering {
    match (a, b) {
        (Some(a), Some(b)) if is_number(a) && is_number(b) => compare_numbers(a, b),
        (Some(a), Some(b)) => is_number(b).cmp(&is_number(a)).then(a.cmp(b)),
        _ => a.cmp(&b),
    }
}

fn parse(version: &str) -> Option<Version<'_>> {
    let mut rest = version.strip_prefix('v').unwrap_or(version).split('+').next()?;
    let numbers = take_while(&mut rest, |character| character.is_ascii_digit() || character == '.');
    // Old npm packages leave the hyphen out (1.0.0beta). With no dot, such text is more likely a commit hash.
    let prerelease = match rest.strip_prefix('-') {
        Some(prerelease) => prerelease,
        None if rest.is_empty() || numbers.contains('.') => rest,
        None => return None,
    };
    let valid = numbers.split('.').all(is_number)
        && prerelease.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if valid { Some(Version { numbers, prerelease }) } else { None }
}

/// Turns a toolchain's name (`go1.21.5 X:boringcrypto`, `go1.22rc1`) into the version that Go's advisories use.
pub fn from_go(version: &str) -> Cow<'_, str> {
    let version = version.split(' ').next().unwrap_or_default();
    let toolchain = version.strip_prefix("go").and_then(|name| name.split('-').next());
    let mut rest = toolchain.unwrap_or(version);
    let numbers = take_while(&mut rest, |character| character.is_ascii_digit() || character == '.');
    for stage in ["rc", "beta"] {
        if let Some(count) = rest.strip_prefix(stage) {
            return format!("{numbers}-{stage}.{count}").into();
        }
    }
    toolchain.unwrap_or(version).into()
}
