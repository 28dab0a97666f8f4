//! Maven's version order specification.

use super::{compare_numbers, compare_padded, take_digits, take_while};
use std::cmp::Ordering;

/// Known qualifiers in rising order. The empty one is a release, and all others sort after these.
const QUALIFIERS: [&str; 7] = ["alpha", "beta", "milestone", "rc", "snapshot", "", "sp"];

#[derive(Clone, Copy)]
enum Token<'a> {
    Qualifier(&'a str),
    Number(&'a str),
}

/// The tokens between two hyphens. A change between digits and letters counts as a hyphen.
type Group<'a> = Vec<Token<'a>>;

pub fn compare(a: &str, b: &str) -> Ordering {
    compare_padded(items(&a.to_lowercase()), items(&b.to_lowercase()), compare_items)
}

#[derive(Clone, Copy)]
enum Item<'a> {
    Token(Token<'a>),
    Hyphen,
}

fn compare_items(a: Option<Item>, b: Option<Item>) -> Ordering {
    use {Item::Token as Is, Token::*};
    let rank = |name: &str| QUALIFIERS.iter().position(|&known| known == name).unwrap_or(QUALIFIERS.len());
    match (a, b) {
        (Some(Is(Number(a))), Some(Is(Number(b)))) => compare_numbers(a, b),
        (Some(Is(Qualifier(a))), Some(Is(Qualifier(b)))) => (rank(a), a).cmp(&(rank(b), b)),
        (Some(Is(Number(a))), None) => compare_numbers(a, "0"),
        (Some(Is(Qualifier(a))), None) => rank(a).cmp(&rank("")),
        (Some(Item::Hyphen), Some(Item::Hyphen) | None) | (None, None) => Ordering::Equal,
        (Some(Is(Number(_))), Some(_)) | (Some(Item::Hyphen), Some(Is(Qualifier(_)))) => Ordering::Greater,
        _ => compare_items(b, a).reverse(),
    }
}

fn items(version: &str) -> Vec<Item<'_>> {
    let mut items = Vec::new();
    for (index, mut group) in groups(version).into_iter().enumerate() {
        while group.pop_if(|&mut last| compare_items(Some(Item::Token(last)), None).is_eq()).is_some() {}
        if index > 0 && !group.is_empty() {
            items.push(Item::Hyphen);
        }
        items.extend(group.into_iter().map(Item::Token));
    }
    items
}

fn groups(version: &str) -> Vec<Group<'_>> {
    let mut groups = Vec::new();
    for part in version.split('-') {
        let mut group = Group::new();
        for mut rest in part.split('.') {
            loop {
                group.push(token(&mut rest));
                if rest.is_empty() {
                    break;
                }
                groups.push(std::mem::take(&mut group));
            }
        }
        groups.push(group);
    }
    groups
}

fn token<'a>(rest: &mut &'a str) -> Token<'a> {
    let letters = take_while(rest, |character| !character.is_ascii_digit());
    let digits_follow = !rest.is_empty();
    match (letters, digits_follow) {
        ("", _) => Token::Number(take_digits(rest)),
        ("a", true) => Token::Qualifier("alpha"),
        ("b", true) => Token::Qualifier("beta"),
        ("m", true) => Token::Qualifier("milestone"),
        ("cr", _) => Token::Qualifier("rc"),
        ("ga" | "final" | "release", _) => Token::Qualifier(""),
        (other, _) => Token::Qualifier(other),
    }
}
