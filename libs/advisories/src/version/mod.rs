//! Each ecosystem's own order of versions.

mod apk;
mod debian;
mod gem;
mod maven;
mod python;
mod rpm;
mod semver;

use proofline_schemas::inventory::Ecosystem;
use std::cmp::Ordering;

/// Longer text is not a version. This also bounds the nesting of a Maven version.
const MAX_VERSION_BYTES: usize = 256;

/// `None` where the ecosystem's own tools would refuse either version.
pub fn compare(ecosystem: Ecosystem, a: &str, b: &str) -> Option<Ordering> {
    if [a, b].iter().any(|version| version.is_empty() || version.len() > MAX_VERSION_BYTES) {
        return None;
    }
    match ecosystem {
        Ecosystem::Deb => debian::compare(a, b),
        Ecosystem::Apk => Some(apk::compare(a, b)),
        Ecosystem::Rpm => Some(rpm::compare(a, b)),
        Ecosystem::Maven => Some(maven::compare(a, b)),
        Ecosystem::PyPi => Some(python::compare(a, b)),
        Ecosystem::Gem => gem::compare(a, b),
        Ecosystem::Npm | Ecosystem::Cargo => semver::compare(a, b),
        Ecosystem::Go => semver::compare(&semver::from_go(a), &semver::from_go(b)),
        Ecosystem::NuGet => semver::compare(&a.to_ascii_lowercase(), &b.to_ascii_lowercase()),
        Ecosystem::Generic => None,
    }
}

/// Whether its place in the order means anything. Several tools sort any text, `unknown` and `${version}` included.
pub(crate) fn is_meaningful(ecosystem: Ecosystem, version: &str) -> bool {
    let well_formed = match ecosystem {
        Ecosystem::PyPi => python::is_pep440(version),
        Ecosystem::Apk => version.starts_with(|first: char| first.is_ascii_digit()),
        _ => version.bytes().any(|byte| byte.is_ascii_digit()) && !version.contains('$'),
    };
    well_formed && compare(ecosystem, version, version).is_some()
}

/// Splits an rpm or Debian version into its epoch and the rest.
pub(crate) fn split_epoch(version: &str) -> (Option<&str>, &str) {
    match version.split_once(':') {
        Some((epoch, rest)) => (Some(epoch), rest),
        None => (None, version),
    }
}

pub(crate) fn without_epoch(version: &str) -> &str {
    let (_, rest) = split_epoch(version);
    rest
}

/// Compares runs of digits of any length by value.
fn compare_numbers(a: &str, b: &str) -> Ordering {
    let a = a.trim_start_matches('0');
    let b = b.trim_start_matches('0');
    a.len().cmp(&b.len()).then_with(|| a.cmp(b))
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Removes and returns the leading characters that pass the test.
fn take_while<'a>(text: &mut &'a str, test: impl Fn(char) -> bool) -> &'a str {
    let (taken, rest) = text.split_at(text.find(|character| !test(character)).unwrap_or(text.len()));
    *text = rest;
    taken
}

fn take_digits<'a>(text: &mut &'a str) -> &'a str {
    take_while(text, |character| character.is_ascii_digit())
}

/// Compares item by item, giving `None` for the side that has run out.
fn compare_padded<T>(
    a: impl IntoIterator<Item = T>,
    b: impl IntoIterator<Item = T>,
    compare: impl Fn(Option<T>, Option<T>) -> Ordering,
) -> Ordering {
    let mut a = a.into_iter().fuse();
    let mut b = b.into_iter().fuse();
    loop {
        match (a.next(), b.next()) {
            (None, None) => return Ordering::Equal,
            (left, right) => match compare(left, right) {
                Ordering::Equal => {}
                order => return order,
            },
        }
    }
}
