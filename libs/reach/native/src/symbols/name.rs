//! Demangling, and matching a symbol with the name that an advisory gives it.

use std::fmt::{self, Write};

/// A short mangled name can stand for gigabytes of text.
const MAX_DEMANGLED: usize = 2048;

struct Capped(String);

impl Write for Capped {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > MAX_DEMANGLED { Err(fmt::Error) } else { self.0.write_str(text) }
    }
}

/// A C++ or Rust name as its source spells it, without parameters. Any other name stays as it is.
pub fn demangle(symbol: &str) -> String {
    let mut text = Capped(String::new());
    let is_rust = symbol.starts_with("_R") || symbol.contains("17h");
    let written = match rustc_demangle::try_demangle(symbol) {
        Ok(name) if is_rust => write!(text, "{name:#}"),
        _ if symbol.starts_with("_Z") && symbol.len() <= MAX_DEMANGLED => {
            let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
            let parsed = cpp_demangle::Symbol::new(symbol.split('.').next().unwrap_or(symbol));
            parsed.map_err(|_| fmt::Error).and_then(|name| name.structured_demangle(&mut text, &options))
        }
        _ => Err(fmt::Error),
    };
    if written.is_ok() { text.0 } else { symbol.to_owned() }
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
        symbol.contains(&self.word) && {
            let symbol = plain_go(symbol);
            match self.name.strip_suffix('*') {
                Some(package) => symbol.starts_with(package),
                // A closure, a method value or a loop body is a part of the function that it is named after.
                None => {
                    symbol.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '-']))
                }
            }
        }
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
        // Advisories give a Rust function's public path, which may skip the private modules between crate and item.
        let ends = self.name.split_once("::").map(|(first, rest)| {
            let mut last = rest.rsplit("::");
            let (item, owner) =
                (last.next().unwrap_or(rest), last.next().filter(|owner| owner.starts_with(char::is_uppercase)));
            (
                format!("{first}::"),
                owner.map_or(format!("::{item}"), |owner| format!("::{owner}::{item}")),
                owner.is_some(),
            )
        });
        let is_rust = symbol.starts_with("_R") || symbol.contains("17h");
        names.iter().any(|name| {
            let skips_modules = ends.as_ref().is_some_and(|(first, last, is_method)| {
                let modules = name.strip_suffix(last).filter(|_| is_rust && name.starts_with(first));
                modules.is_some_and(|modules| *is_method || !modules.contains(char::is_uppercase))
            });
            *name == self.name || (name.ends_with(&suffix) && (!is_rust || !self.name.contains("::"))) || skips_modules
        })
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
