//! Debian Policy, section 5.6.12.

use super::{compare_numbers, compare_padded, is_number, split_epoch, take_digits, take_while};
use std::cmp::Ordering;

struct Version<'a> {
    epoch: &'a str,
    upstream: &'a str,
    revision: &'a str,
}

pub fn compare(a: &str, b: &str) -> Option<Ordering> {
    let a = parse(a)?;
    let b = parse(b)?;
    let order = compare_numbers(a.epoch, b.epoch)
        .then_with(|| compare_part(a.upstream, b.upstream))
        .then_with(|| compare_part(a.revision, b.revision));
    Some(order)
}

fn parse(version: &str) -> Option<Version<'_>> {
    let (epoch, rest) = split_epoch(version);
    let (upstream, revision) = rest.rsplit_once('-').unwrap_or((rest, ""));
    let valid = epoch.is_none_or(is_number) && !upstream.is_empty() && rest.bytes().all(|byte| byte.is_ascii_graphic());
    if !valid {
        return None;
    }
    Some(Version { epoch: epoch.unwrap_or_default(), upstream, revision })
}

fn compare_part<'a>(mut a: &'a str, mut b: &'a str) -> Ordering {
    let weight = |byte: Option<u8>| match byte {
        Some(b'~') => -1,
        None => 0,
        Some(letter) if letter.is_ascii_alphabetic() => i32::from(letter),
        Some(other) => i32::from(other) + 256,
    };
    while !a.is_empty() || !b.is_empty() {
        let left = take_while(&mut a, |character| !character.is_ascii_digit());
        let right = take_while(&mut b, |character| !character.is_ascii_digit());
        let order = compare_padded(left.bytes(), right.bytes(), |left, right| weight(left).cmp(&weight(right)))
            .then_with(|| compare_numbers(take_digits(&mut a), take_digits(&mut b)));
        if order.is_ne() {
            return order;
        }
    }
    Ordering::Equal
}
