//! Package URLs (ECMA-427).

use crate::version::{split_epoch, without_epoch};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use proofline_schemas::inventory::{Distribution, Ecosystem, Package};
use std::collections::BTreeMap;
use std::fmt;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~').remove(b':');
/// How much of a bad purl an error repeats.
const MAX_QUOTED_CHARS: usize = 200;

/// A purl's decoded parts. It prints in canonical form.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Purl {
    /// The purl type, such as `deb`.
    pub kind: String,
    pub namespace: Option<String>,
    pub name: String,
    pub version: Option<String>,
    pub qualifiers: BTreeMap<String, String>,
    pub subpath: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not a package URL: {cause}")]
pub struct PurlError {
    found: String,
    cause: &'static str,
}

impl PurlError {
    fn new(found: &str, cause: &'static str) -> Self {
        Self { found: found.chars().take(MAX_QUOTED_CHARS).collect(), cause }
    }
}

/// A package's canonical purl. `None` for a generic package, and for a Maven one with no group.
pub fn purl(distribution: Option<&Distribution>, package: &Package) -> Option<String> {
    let mut namespace = None;
    let mut name = package.name.as_str();
    let mut version = package.version.as_str();
    let mut qualifiers = BTreeMap::new();
    let mut qualify = |key: &str, value: Option<String>| {
        if let Some(value) = value {
            qualifiers.insert(key.to_owned(), value);
        }
    };
    match package.ecosystem {
        Ecosystem::Generic => return None,
        Ecosystem::Maven => namespace = Some(package.group.as_deref().filter(|group| !group.is_empty())?),
        Ecosystem::Npm | Ecosystem::Go => {
            if let Some((path, last)) = name.rsplit_once('/') {
                namespace = Some(path);
                name = last;
            }
        }
        Ecosystem::Deb | Ecosystem::Apk | Ecosystem::Rpm => {
            let distribution = distribution.filter(|distribution| !distribution.id.is_empty());
            namespace = Some(distribution.map_or("unknown", vendor));
            qualify("arch", package.architecture.clone());
            qualify("distro", distribution.map(distro_qualifier));
            qualify("upstream", upstream_qualifier(package));
            if package.ecosystem == Ecosystem::Rpm {
                let (epoch, rest) = split_epoch(version);
                version = rest;
                qualify("epoch", epoch.filter(|&epoch| epoch != "0").map(str::to_owned));
                qualify("rpmmod", package.module_stream.clone());
            }
        }
        Ecosystem::PyPi | Ecosystem::NuGet | Ecosystem::Cargo | Ecosystem::Gem => {}
    }
    let purl = Purl {
        kind: package.ecosystem.to_string(),
        namespace: namespace.map(str::to_owned),
        name: name.to_owned(),
        version: Some(version.to_owned()),
        qualifiers,
        subpath: None,
    };
    purl.normalised().ok().map(|purl| purl.to_string())
}

fn vendor(distribution: &Distribution) -> &str {
    match distribution.id.as_str() {
        "rhel" => "redhat",
        id if id.starts_with("opensuse") => "opensuse",
        id => id,
    }
}

fn distro_qualifier(Distribution { id, version, codename, .. }: &Distribution) -> String {
    match version.as_ref().or(codename.as_ref()) {
        Some(release) => format!("{id}-{release}"),
        None => id.clone(),
    }
}

fn upstream_qualifier(package: &Package) -> Option<String> {
    let name = package.source_name.as_ref().unwrap_or(&package.name);
    match (package.ecosystem, &package.source_version) {
        (Ecosystem::Rpm, version) => {
            let version = without_epoch(version.as_ref().unwrap_or(&package.version));
            if version.is_empty() { None } else { Some(format!("{name}-{version}.src.rpm")) }
        }
        (_, Some(version)) => Some(format!("{name}@{version}")),
        (_, None) => package.source_name.clone(),
    }
}

impl Purl {
    /// Like `parse`, but repairs a qualifier key that starts with a capital. Use it for other tools' documents.
    pub fn parse_lenient(text: &str) -> Result<Self, PurlError> {
        Self::split(text).and_then(Self::checked).map_err(|cause| PurlError::new(text, cause))
    }

    /// Checks the parts, and applies the rules of the type for case and separators.
    pub fn normalised(self) -> Result<Self, PurlError> {
        let text = self.to_string();
        self.checked().map_err(|cause| PurlError::new(&text, cause))
    }

    fn split(text: &str) -> Result<Self, &'static str> {
        let decode = |part: &str| match percent_decode_str(part).decode_utf8() {
            Ok(decoded) => Ok(decoded.into_owned()),
            Err(_) => Err("an escape in it is not UTF-8"),
        };
        let (rest, subpath) = split_last(text.trim(), '#');
        let (rest, query) = split_last(rest, '?');
        let rest = match rest.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("pkg") => rest,
            _ => return Err("it does not start with pkg:"),
        };
        let (kind, path) = rest.trim_matches('/').split_once('/').ok_or("it needs a type and a name")?;
        // An `@` that starts an npm scope is often left unescaped.
        let (path, version) = match split_last(path, '@') {
            ("", Some(scoped)) if scoped.contains('/') => (path, None),
            parts => parts,
        };
        let (namespace, name) = match path.rsplit_once('/') {
            Some((namespace, name)) => (Some(namespace), name),
            None => (None, path),
        };
        let mut qualifiers = BTreeMap::new();
        for pair in query.unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').ok_or("a qualifier has no value")?;
            if qualifiers.insert(key.to_owned(), decode(value)?).is_some() {
                return Err("a qualifier is given twice");
            }
        }
        Ok(Self {
            kind: kind.to_owned(),
            namespace: namespace.map(decode).transpose()?,
            name: decode(name)?,
            version: version.map(decode).transpose()?,
            qualifiers,
            subpath: subpath.map(decode).transpose()?,
        })
    }

    fn checked(mut self) -> Result<Self, &'static str> {
        let is_word = |word: &str, marks: &[u8]| {
            word.starts_with(|first: char| first.is_ascii_alphabetic())
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte))
        };
        if !is_word(&self.kind, b".-") {
            return Err("its type must be a letter and then letters, digits, dots or hyphens");
        }
        if !self.qualifiers.keys().all(|key| is_word(key, b".-_")) {
            return Err("a qualifier's key must be a letter and then letters, digits, dots, hyphens or underscores");
        }
        if self.name.is_empty() {
            return Err("it has no name");
        }
        let tidy = |path: Option<String>, dropped: &[&str]| {
            let path = path?.split('/').filter(|part| !dropped.contains(part)).collect::<Vec<_>>().join("/");
            if path.is_empty() { None } else { Some(path) }
        };
        self.kind.make_ascii_lowercase();
        self.namespace = tidy(self.namespace, &[""]);
        self.subpath = tidy(self.subpath, &["", ".", ".."]);
        self.version = self.version.filter(|version| !version.is_empty());
        let stated = self.qualifiers.into_iter().filter(|(_, value)| !value.is_empty());
        self.qualifiers = stated.map(|(key, value)| (key.to_ascii_lowercase(), value)).collect();
        if matches!(self.kind.as_str(), "deb" | "apk" | "rpm" | "github") {
            self.namespace = self.namespace.map(|namespace| namespace.to_lowercase());
        }
        match self.kind.as_str() {
            "deb" | "apk" | "github" | "oci" => self.name = self.name.to_lowercase(),
            "pypi" => self.name = self.name.to_lowercase().replace('_', "-"),
            _ => {}
        }
        Ok(self)
    }
}

fn split_last(text: &str, separator: char) -> (&str, Option<&str>) {
    match text.rsplit_once(separator) {
        Some((before, after)) => (before, Some(after)),
        None => (text, None),
    }
}

impl std::str::FromStr for Purl {
    type Err = PurlError;

    fn from_str(text: &str) -> Result<Self, PurlError> {
        let strict = |purl: Self| {
            if purl.qualifiers.keys().any(|key| key.starts_with(|first: char| first.is_ascii_uppercase())) {
                return Err("a qualifier's key must start with a lower-case letter");
            }
            purl.checked()
        };
        Self::split(text).and_then(strict).map_err(|cause| PurlError::new(text, cause))
    }
}

impl fmt::Display for Purl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let escape = |part| utf8_percent_encode(part, ESCAPED);
        write!(f, "pkg:{}", self.kind)?;
        for part in self.namespace.iter().flat_map(|namespace| namespace.split('/')).chain([self.name.as_str()]) {
            write!(f, "/{}", escape(part))?;
        }
        if let Some(version) = &self.version {
            write!(f, "@{}", escape(version))?;
        }
        for (index, (key, value)) in self.qualifiers.iter().enumerate() {
            write!(f, "{}{key}={}", if index == 0 { '?' } else { '&' }, escape(value))?;
        }
        for (index, part) in self.subpath.iter().flat_map(|subpath| subpath.split('/')).enumerate() {
            write!(f, "{}{}", if index == 0 { '#' } else { '/' }, escape(part))?;
        }
        Ok(())
    }
}
