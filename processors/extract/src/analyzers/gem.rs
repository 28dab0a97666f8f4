//! Installed gems. RubyGems writes their specifications in one fixed style, so no Ruby has to run.

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer {
    name: "gem",
    version: 1,
    wants: |path, _| path.ends_with(".gemspec") && path.contains("/specifications/"),
    analyze,
};

/// The most strings that are taken from one line.
const MAX_LITERALS: usize = 32;

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let text = candidate.text()?;
    // Each line is a call on the specification: `s.name = "rack".freeze`.
    let calls = || text.lines().filter_map(|line| line.trim().split_once('.')).map(|(_receiver, call)| call);
    let assigned = |attribute: &str| {
        let value = calls().find_map(|call| call.strip_prefix(attribute)?.trim_start().strip_prefix('='));
        value.map(literals).unwrap_or_default()
    };
    let name = assigned("name").into_iter().next().ok_or("it does not state the gem's name as plain text")?;
    let mut package = Package::new(Ecosystem::Gem, name, assigned("version").into_iter().next().unwrap_or_default());
    package.licenses = [assigned("licenses"), assigned("license")].concat();
    let needed = calls().filter(|call| call.starts_with("add_runtime_dependency"));
    let requires = needed.filter_map(|call| literals(call).into_iter().next()).collect();
    // A default gem's code lies among Ruby's own files.
    let is_default = candidate.path.contains("/specifications/default/");
    let mut files = Vec::new();
    if !is_default {
        files.push(format!("../gems/{}/", candidate.name().trim_end_matches(".gemspec")));
    }
    Ok(vec![InstalledPackage { files, requires, ..package.into() }.into()])
}

/// The strings in a line of Ruby: `"a"`, `'a'`, `%q<a>` or `%q{a}`.
fn literals(mut code: &str) -> Vec<String> {
    let mut found = Vec::new();
    while found.len() < MAX_LITERALS {
        let quotes = [("\"", '"'), ("'", '\''), ("%q<", '>'), ("%q{", '}')];
        let first = quotes.iter().filter_map(|(open, close)| Some((code.find(open)? + open.len(), *close))).min();
        let Some((start, close)) = first else { break };
        let Some((literal, rest)) = code[start..].split_once(close) else { break };
        found.push(literal.to_owned());
        code = rest;
    }
    found
}
