//! Shell patterns.

use crate::{RootFs, join};

/// No pattern expands to more paths than this.
pub(crate) const MAX_MATCHES: usize = 4096;

pub(crate) fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?']) || text.split_once('[').is_some_and(|(_, rest)| rest.contains(']'))
}

/// Where to go on from if what follows the latest `*` does not match.
#[derive(Clone, Copy)]
struct Star {
    /// The place in the pattern just after the star.
    after: usize,
    /// The place in the text that was last tried from there.
    tried: usize,
}

/// Matches `*`, `?`, `[set]` and backslash escapes, with no more than one point to go back to.
pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    let pattern: Vec<char> = pattern.chars().collect();
    let text: Vec<char> = text.chars().collect();
    let mut at = 0;
    let mut position = 0;
    let mut star = None;
    while let Some(&character) = text.get(position) {
        if pattern.get(at) == Some(&'*') {
            at += 1;
            star = Some(Star { after: at, tried: position });
        } else if let Some(length) = match_one(&pattern[at..], character) {
            at += length;
            position += 1;
        } else if let Some(Star { after, tried }) = star {
            at = after;
            position = tried + 1;
            star = Some(Star { after, tried: position });
        } else {
            return false;
        }
    }
    pattern[at..].iter().all(|&rest| rest == '*')
}

/// The length of the pattern's first element, if it matches.
fn match_one(pattern: &[char], character: char) -> Option<usize> {
    match pattern {
        ['?', ..] => Some(1),
        ['\\', escaped, ..] if *escaped == character => Some(2),
        ['\\', _, ..] => None,
        ['[', _, rest @ ..] if rest.contains(&']') => {
            let close = rest.iter().position(|&c| c == ']')? + 2;
            let negated = matches!(pattern[1], '!' | '^');
            let set = if negated { &pattern[2..close] } else { &pattern[1..close] };
            let in_range = set.windows(3).any(|range| range[1] == '-' && (range[0]..=range[2]).contains(&character));
            let listed =
                set.iter().enumerate().any(|(i, &c)| c == character && (c != '-' || i == 0 || i + 1 == set.len()));
            let in_set = in_range || listed;
            if in_set == negated { None } else { Some(close + 1) }
        }
        [literal, ..] if *literal == character => Some(1),
        _ => None,
    }
}

/// The existing paths that an absolute pattern matches, in order.
pub fn expand_glob(root: &dyn RootFs, pattern: &str) -> Vec<String> {
    let mut paths = vec!["/".to_owned()];
    for part in pattern.split('/').filter(|part| !part.is_empty()) {
        let wanted = |name: &String| matches(part, name) && (part.starts_with('.') || !name.starts_with('.'));
        let below = |base: &String| -> Vec<String> {
            let names = if is_pattern(part) {
                root.list(base).into_iter().filter(wanted).collect()
            } else {
                vec![part.to_owned()]
            };
            names.iter().map(|name| join(base, name)).collect()
        };
        paths = paths.iter().flat_map(below).take(MAX_MATCHES).collect();
    }
    paths.retain(|path| root.directory(path).is_some() || root.file(path).is_some());
    paths
}
