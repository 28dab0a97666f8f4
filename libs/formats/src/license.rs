//! Licence names as packages state them, in SPDX's terms where that takes no guess.

use proofline_schemas::Digest;
use std::collections::BTreeMap;

/// Other spellings of exactly one licence, in lower case.
const SPELLINGS: &[(&str, &str)] = &[
    ("expat", "MIT"),
    ("mit license", "MIT"),
    ("the mit license", "MIT"),
    ("apache 2.0", "Apache-2.0"),
    ("apache-2", "Apache-2.0"),
    ("asl 2.0", "Apache-2.0"),
    ("apache license 2.0", "Apache-2.0"),
    ("apache license, version 2.0", "Apache-2.0"),
    ("the apache software license, version 2.0", "Apache-2.0"),
    ("https://www.apache.org/licenses/license-2.0.txt", "Apache-2.0"),
    ("http://www.apache.org/licenses/license-2.0.txt", "Apache-2.0"),
];
const GNU_FAMILIES: [&str; 4] = ["gpl", "lgpl", "agpl", "gfdl"];
const MAX_EXPRESSION_BYTES: usize = 2000;
/// How much of a licence's name goes into its `LicenseRef`.
const MAX_REFERENCE_CHARS: usize = 60;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum License<'a> {
    Id(&'static str),
    Expression(&'a str),
    Name(&'a str),
}

/// Debian's `GPL-2+` and Fedora's `GPLv2+` are `GPL-2.0-or-later`. The name is in lower case.
fn gnu_identifier(family: &str, name: &str) -> Option<String> {
    let version = name.strip_prefix(family)?.strip_prefix(['-', 'v'])?;
    if version.contains('-') {
        return None;
    }
    let (version, scope) = match version.strip_suffix('+') {
        Some(version) => (version, "or-later"),
        None => (version, "only"),
    };
    let minor = if version.contains('.') { "" } else { ".0" };
    Some(format!("{family}-{version}{minor}-{scope}"))
}

fn identifier(stated: &str) -> Option<&'static str> {
    let lower = stated.to_ascii_lowercase();
    let gnu = GNU_FAMILIES.iter().find_map(|family| gnu_identifier(family, &lower));
    let wanted = gnu.as_deref().unwrap_or(&lower);
    let mut listed = spdx::identifiers::LICENSES.iter().map(|license| license.name);
    match listed.find(|name| name.eq_ignore_ascii_case(wanted)) {
        Some(name) if name != "NOASSERTION" => Some(name),
        _ => SPELLINGS.iter().find(|(spelling, _)| *spelling == lower).map(|(_, id)| *id),
    }
}

fn is_expression(name: &str) -> bool {
    // A `LicenseRef` means something only in the document that defines it.
    name.len() <= MAX_EXPRESSION_BYTES
        && name.contains(' ')
        && !name.contains("Ref-")
        && spdx::Expression::parse(name).is_ok()
}

/// Remembers each name, since thousands of packages share a few.
#[derive(Default)]
pub struct Licenses<'a> {
    known: BTreeMap<&'a str, License<'a>>,
}

impl<'a> Licenses<'a> {
    pub fn classify(&mut self, stated: &'a [String]) -> Vec<License<'a>> {
        let classify = |name: &'a str| match identifier(name) {
            Some(id) => License::Id(id),
            None if is_expression(name) => License::Expression(name),
            None => License::Name(name),
        };
        let mut found: Vec<_> =
            stated.iter().map(|name| self.known.entry(name).or_insert_with(|| classify(name)).clone()).collect();
        found.sort();
        found.dedup();
        found
    }

    /// All of a package's licences as one expression.
    pub fn expression(&mut self, stated: &'a [String]) -> Option<String> {
        let found = self.classify(stated);
        let terms = found.iter().map(|license| match license {
            License::Expression(text) if found.len() > 1 => format!("({text})"),
            License::Id(text) | License::Expression(text) => (*text).to_owned(),
            License::Name(name) => reference(name),
        });
        terms.reduce(|all, term| format!("{all} AND {term}"))
    }

    /// Each `LicenseRef` that an expression may have used, and the name that it stands for.
    pub fn references(&self) -> impl Iterator<Item = (String, &'a str)> {
        self.known
            .values()
            .filter_map(|license| if let License::Name(name) = license { Some((reference(name), *name)) } else { None })
    }
}

fn reference(name: &str) -> String {
    let safe: String = name
        .chars()
        .take(MAX_REFERENCE_CHARS)
        .map(|c| if c.is_ascii_alphanumeric() || c == '.' { c } else { '-' })
        .collect();
    if safe == name {
        format!("LicenseRef-{safe}")
    } else {
        format!("LicenseRef-{safe}-{}", &Digest::of(name.as_bytes()).hex()[..8])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_name_that_means_one_licence_becomes_its_identifier() {
        let stated =
            ["GPL-2+", "LGPLv2.1", "bsd-3-clause", "Expat", "MIT", "BSD", "GPL", "MIT OR Zlib"].map(String::from);
        let expected = "BSD-3-Clause AND GPL-2.0-or-later AND LGPL-2.1-only AND MIT AND (MIT OR Zlib) AND LicenseRef-BSD AND LicenseRef-GPL";
        assert_eq!(super::Licenses::default().expression(&stated).unwrap(), expected);
    }
}
