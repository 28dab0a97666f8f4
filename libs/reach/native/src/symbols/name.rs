//! Demangling, and matching a symbol with the name that an advisory gives it.

use std::fmt::{self, Write};

/// A short mangled name can stand for gigabytes of text.
const MAX_DEMANGLED: usize = 2048;

struct Capped {
    text: String,
}

impl Write for Capped {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.text.len() + text.len() > MAX_DEMANGLED { Err(fmt::Error) } else { self.text.write_str(text) }
    }
}

/// Rust's older mangling is C++'s, with a hash of 17 characters that starts with `h`.
fn is_rust(symbol: &str) -> bool {
    symbol.starts_with("_R") || symbol.contains("17h")
}

/// A C++ or Rust name as its source spells it, without parameters. Any other name stays as it is.
pub fn demangle(symbol: &str) -> String {
    let mut out = Capped { text: String::new() };
    let written = match rustc_demangle::try_demangle(symbol) {
        Ok(name) if is_rust(symbol) => write!(out, "{name:#}"),
        _ if symbol.starts_with("_Z") && symbol.len() <= MAX_DEMANGLED => {
            let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
            let parsed = cpp_demangle::Symbol::new(symbol.split('.').next().unwrap_or(symbol));
            parsed.map_err(|_| fmt::Error).and_then(|name| name.structured_demangle(&mut out, &options))
        }
        _ => Err(fmt::Error),
    };
    if written.is_ok() { out.text } else { symbol.to_owned() }
}

/// Drops type arguments, and every `[…]`.
fn without_arguments(name: &str) -> String {
    let mut depth = 0usize;
    let outside = |&character: &char| {
        let before = depth;
        match character {
            '<' | '[' => depth += 1,
            '>' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        before == 0 && depth == 0
    };
    name.chars().filter(outside).collect::<String>().replace("::::", "::").trim_end_matches("::").to_owned()
}

/// `net/http.(*Client).Do` is `net/http.Client.Do` in advisories.
fn plain_go(name: &str) -> String {
    without_arguments(name).replace("(*", "").replace(['(', ')'], "").replace("%2e", ".")
}

/// The paths that a C++ or Rust function goes by: `<a::T as b::U>::f` is both `a::T::f` and `b::U::f`.
fn paths(name: &str) -> Vec<String> {
    let name = name.replace("(anonymous namespace)::", "");
    let Some((inside, method)) = name.strip_prefix('<').and_then(|rest| rest.rsplit_once(">::")) else {
        return vec![without_arguments(&name)];
    };
    let owners = inside.split(" as ").map(|owner| owner.trim_start_matches(['&', '*']).trim_start_matches("mut "));
    owners.map(|owner| format!("{}::{}", without_arguments(owner), without_arguments(method))).collect()
}

pub(crate) fn is_go_initializer(name: &str) -> bool {
    let name = name.trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches('.');
    let last = name.rsplit('/').next().unwrap_or(name);
    last.strip_suffix(".init").is_some_and(|package| !package.contains('.'))
}

/// A function's name as an advisory or a user gives it.
pub(crate) struct Pattern {
    name: String,
    /// The last word, which every spelling of the name holds, mangled or not.
    word: String,
}

impl Pattern {
    pub fn new(sink: &str) -> Self {
        let sink = sink.trim();
        let name = if sink.contains("::") {
            paths(sink.split('(').next().unwrap_or(sink)).swap_remove(0)
        } else if sink.contains('.') {
            plain_go(sink)
        } else {
            sink.split('(').next().unwrap_or(sink).trim().to_owned()
        };
        let mut words = name.rsplit(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty());
        let word = words.find(|word| *word != "operator").unwrap_or_default().to_owned();
        Self { name, word }
    }

    /// Whether the name has a package, as every Go name does. Only then does its absence mean anything.
    pub fn is_go(&self) -> bool {
        self.name.contains('.') && !self.name.contains("::")
    }

    /// The same function in package `main`, if that is what `package` was compiled as.
    pub fn in_main(&self, package: &str) -> Option<Self> {
        Some(Self::new(&format!("main.{}", self.name.strip_prefix(package)?.strip_prefix('.')?)))
    }

    pub fn matches_go(&self, symbol: &str) -> bool {
        if !symbol.contains(&self.word) {
            return false;
        }
        let symbol = plain_go(symbol);
        if let Some(package) = self.name.strip_suffix('*') {
            return symbol.starts_with(package);
        }
        // A closure, a method value or a loop body is a part of the function that it is named after.
        symbol.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '-']))
    }

    pub fn matches_symbol(&self, symbol: &str) -> bool {
        if self.word.is_empty() || !symbol.contains(&self.word) {
            return false;
        }
        // `f.part.0`, `f.isra.0` and `f.cold` are the compiler's pieces of `f`.
        if symbol == self.name || symbol.split('.').next() == Some(&self.name) {
            return true;
        }
        let names = paths(demangle(symbol).split("::{").next().unwrap_or_default());
        let suffix = format!("::{}", self.name);
        let is_rust = is_rust(symbol);
        // A C++ name may leave out its outer namespaces. A Rust path starts with its crate, unless it is a bare name.
        let may_be_suffix = !is_rust || !self.name.contains("::");
        names.iter().any(|name| {
            *name == self.name
                || (may_be_suffix && name.ends_with(&suffix))
                || (is_rust && self.is_public_path_of(name))
        })
    }

    /// Advisories give a Rust function's public path, which may skip the private modules between crate and item.
    fn is_public_path_of(&self, full_path: &str) -> bool {
        let Some((crate_name, rest)) = self.name.split_once("::") else { return false };
        if !full_path.starts_with(&format!("{crate_name}::")) {
            return false;
        }
        let mut from_the_end = rest.rsplit("::");
        let item = from_the_end.next().unwrap_or(rest);
        match from_the_end.next() {
            Some(owner) if owner.starts_with(char::is_uppercase) => full_path.ends_with(&format!("::{owner}::{item}")),
            // A free function must not match a method, whose path holds the name of a type.
            _ => full_path
                .strip_suffix(&format!("::{item}"))
                .is_some_and(|modules| !modules.contains(char::is_uppercase)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advisory_names_match_what_compilers_make_of_them() {
        for (sink, symbol, expected) in [
            ("inflate", "inflate.part.0", true),
            ("inflate()", "inflate", true),
            ("inflate", "inflateEnd", false),
            ("Parser::feed", "_ZN3xml6Parser4feedEPKc", true),
            ("xml::Parser::feed(char const*)", "_ZN3xml6Parser4feedEPKc.cold", true),
            ("Lexer::feed", "_ZN3xml6Parser4feedEPKc", false),
            ("smallvec::SmallVec::grow", "_ZN8smallvec17SmallVec$LT$A$GT$4grow17h0123456789abcdefE", true),
            ("time::Date::parse", "_ZN4time4date4Date5parse17h0123456789abcdefE", true),
            ("time::parse", "_ZN4time4date4Date5parse17h0123456789abcdefE", false),
            ("a::T::drop", "_ZN46_$LT$a..T$u20$as$u20$core..ops..drop..Drop$GT$4drop17h0123456789abcdefE", true),
        ] {
            assert_eq!(Pattern::new(sink).matches_symbol(symbol), expected, "{sink} {symbol}");
        }
        for (sink, symbol, expected) in [
            ("net/http.Client.Do", "net/http.(*Client).Do", true),
            ("net/http.Client.Do", "net/http.(*Client).Do.func1", true),
            ("net/http.Client.Do", "net/http.(*Client).Done", false),
            ("gopkg.in/yaml.v2.Unmarshal", "gopkg.in/yaml%2ev2.Unmarshal", true),
            ("slices.Sort", "slices.Sort[go.shape.[]string,go.shape.string]", true),
            ("net/http.*", "net/http.Get", true),
            ("net/http.*", "net/http/pprof.Index", false),
        ] {
            assert_eq!(Pattern::new(sink).matches_go(symbol), expected, "{sink} {symbol}");
        }
    }
}
