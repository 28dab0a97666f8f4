//! PEP 440, and below all of its versions the free-form ones that setuptools once allowed.

use super::{is_number, take_digits, take_while};
use pep440_rs::Version;
use std::cmp::Ordering;

pub fn compare(a: &str, b: &str) -> Ordering {
    match (a.parse::<Version>().ok(), b.parse::<Version>().ok()) {
        (None, None) => legacy_key(a).cmp(&legacy_key(b)),
        (a, b) => a.cmp(&b),
    }
}

pub fn is_pep440(version: &str) -> bool {
    version.parse::<Version>().is_ok()
}

/// Words carry a star, which sorts them below numbers.
fn legacy_key(version: &str) -> Vec<String> {
    let lower = version.to_lowercase();
    let mut rest = lower.as_str();
    let mut words = Vec::new();
    while let Some(first) = rest.chars().next() {
        words.push(match first {
            '0'..='9' => take_digits(&mut rest),
            'a'..='z' => take_while(&mut rest, |character| character.is_ascii_lowercase()),
            '.' | '-' => &rest[..1],
            _ => take_while(&mut rest, |character| !matches!(character, '0'..='9' | 'a'..='z' | '.' | '-')),
        });
        if matches!(first, '.' | '-') {
            rest = &rest[1..];
        }
    }
    let mut key: Vec<String> = Vec::new();
    for word in words.into_iter().filter(|&word| word != ".").chain(["final"]) {
        if is_number(word) {
            key.push(format!("{word:0>8}"));
            continue;
        }
        let word = match word {
            "pre" | "preview" | "rc" => "c",
            "-" => "final-",
            "dev" => "@",
            other => other,
        };
        while key.pop_if(|last| word < "final" && last == "*final-").is_some() {}
        while key.pop_if(|last| last == "00000000").is_some() {}
        key.push(format!("*{word}"));
    }
    key
}
