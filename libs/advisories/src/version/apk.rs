//! The order of apk-tools, which also sorts the malformed versions that Alpine's security database holds.

use super::{take_digits, take_while};
use std::cmp::Ordering;

/// Suffixes in rising order. The first four come before the release that they are attached to.
const SUFFIXES: [&str; 9] = ["alpha", "beta", "pre", "rc", "cvs", "svn", "git", "hg", "p"];
const PRERELEASE_SUFFIXES: i128 = 4;

/// The parts of a version, in the order in which they may appear.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    AfterDot,
    Number,
    Letter,
    Suffix,
    SuffixNumber,
    Commit,
    Revision,
    End,
    Malformed,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    rest: &'a str,
    next: Part,
}

pub fn compare(a: &str, b: &str) -> Ordering {
    let mut a = Reader { rest: a, next: Part::Number };
    let mut b = Reader { rest: b, next: Part::Number };
    while a.next == b.next {
        if matches!(a.next, Part::End | Part::Malformed) {
            return Ordering::Equal;
        }
        let order = a.read().cmp(&b.read());
        if order.is_ne() {
            return order;
        }
    }
    // The one that goes on is newer, unless it goes on to a prerelease.
    let is_prerelease = |mut reader: Reader| reader.next == Part::Suffix && reader.read() < 0;
    is_prerelease(b).cmp(&is_prerelease(a)).then(b.next.cmp(&a.next))
}

impl Reader<'_> {
    fn read(&mut self) -> i128 {
        let value = match self.next {
            // Leading zeros make a fraction: 1.02 is older than 1.1.
            Part::AfterDot if self.rest.starts_with('0') => {
                let further_zeros = self.rest.bytes().skip(1).take_while(|&byte| byte == b'0').count();
                self.rest = &self.rest[further_zeros..];
                self.next = Part::Number;
                return -(further_zeros as i128);
            }
            Part::Letter => self.skip().map_or(0, |letter| u32::from(letter).into()),
            Part::Suffix => {
                let Some(rank) = SUFFIXES.iter().position(|suffix| self.rest.starts_with(*suffix)) else {
                    self.next = Part::Malformed;
                    return -1;
                };
                self.rest = &self.rest[SUFFIXES[rank].len()..];
                rank as i128 - PRERELEASE_SUFFIXES
            }
            Part::Commit => {
                let hash = take_while(&mut self.rest, |character| character.is_ascii_hexdigit());
                i128::from_str_radix(&format!("{hash:0<30.30}"), 16).unwrap_or_default()
            }
            _ => take_digits(&mut self.rest)
                .bytes()
                .fold(0, |value: i128, digit| value.saturating_mul(10).saturating_add((digit - b'0').into())),
        };
        self.next = self.following();
        value
    }

    fn following(&mut self) -> Part {
        let Some(first) = self.rest.chars().next() else { return Part::End };
        match (self.next, first) {
            (Part::Number | Part::AfterDot, 'a'..='z') => return Part::Letter,
            (Part::Letter, '0'..='9') => return Part::Number,
            (Part::Suffix, '0'..='9') => return Part::SuffixNumber,
            _ => self.skip(),
        };
        // The database holds `1.2.3.r0` as a slip for `1.2.3-r0`.
        let revision = self.rest.strip_prefix('r').filter(|rest| !rest.starts_with(char::is_alphabetic));
        if let ('-' | '.', Some(rest)) = (first, revision) {
            self.rest = rest;
            return Part::Revision;
        }
        match first {
            '.' if self.next <= Part::Number => Part::AfterDot,
            '_' if self.next <= Part::SuffixNumber => Part::Suffix,
            '~' if self.next < Part::Commit => Part::Commit,
            _ => Part::Malformed,
        }
    }

    fn skip(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let first = characters.next();
        self.rest = characters.as_str();
        first
    }
}
