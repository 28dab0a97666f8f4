//! Waivers: Proofline's own file, and both forms of Trivy's ignore file.

use crate::{Mistake, yaml};
use proofline_advisories::Purl;
use proofline_schemas::evidence::Waiver;
use proofline_schemas::{Digest, Timestamp};
use serde::Deserialize;
use serde::de::IgnoredAny;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    waivers: Vec<Written>,
    #[serde(default)]
    vulnerabilities: Vec<TrivyEntry>,
    /// Trivy's other scanners.
    #[serde(default, rename = "misconfigurations")]
    _misconfigurations: IgnoredAny,
    #[serde(default, rename = "secrets")]
    _secrets: IgnoredAny,
    #[serde(default, rename = "licenses")]
    _licenses: IgnoredAny,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    vulnerability: Option<String>,
    package: Option<String>,
    file: Option<String>,
    image: Option<Digest>,
    author: String,
    reason: String,
    expires: Timestamp,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrivyEntry {
    id: String,
    #[serde(default)]
    purls: Vec<String>,
    #[serde(default)]
    paths: Vec<String>,
    statement: Option<String>,
    expired_at: Option<Timestamp>,
}

const IGNORE_FILE: &str = "ignore file";

/// Anything else is a mistake that would otherwise waive nothing, in silence.
fn is_id(text: &str) -> bool {
    text.ends_with(|last: char| last.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+".contains(&byte))
}

fn ignored(id: &str, reason: Option<&str>, expires: Option<Timestamp>) -> Waiver {
    let reason = reason.filter(|reason| !reason.is_empty()).unwrap_or("listed in the ignore file").to_owned();
    Waiver { vulnerability: Some(id.to_owned()), author: IGNORE_FILE.into(), reason, expires, ..Waiver::default() }
}

/// Tells YAML from a plain list of ids, by the first line that is no comment.
fn is_yaml(text: &str) -> bool {
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    first.starts_with(['{', '-']) || first.split_whitespace().next().is_some_and(|word| word.ends_with(':'))
}

pub fn read_waivers(text: &str) -> Result<Vec<Waiver>, Mistake> {
    if !is_yaml(text) {
        return plain_list(text);
    }
    let file = yaml::<File>(text)?;
    let mut waivers = Vec::new();
    for Written { vulnerability, package, file, image, author, reason, expires } in file.waivers {
        let mistake = |cause: &str| Err(Mistake::near(text, &reason, format!("the waiver by {author:?} {cause}")));
        if vulnerability.is_some() == file.is_some() || (file.is_some() && package.is_some()) {
            return mistake("must name either a vulnerability, with a package if you wish, or a file");
        } else if author.trim().is_empty() || reason.trim().is_empty() {
            return mistake("needs an author and a reason");
        }
        waivers.push(Waiver {
            vulnerability,
            package,
            file,
            image,
            author,
            reason,
            expires: Some(expires),
            paths: Vec::new(),
        });
    }
    for TrivyEntry { id, purls, paths, statement, expired_at } in file.vulnerabilities {
        let waiver = Waiver { paths, ..ignored(&id, statement.as_deref(), expired_at) };
        if purls.is_empty() {
            waivers.push(waiver);
            continue;
        }
        waivers.extend(purls.into_iter().map(|purl| Waiver { package: Some(purl), ..waiver.clone() }));
    }
    if let Some(id) = waivers.iter().filter_map(|waiver| waiver.vulnerability.as_ref()).find(|id| !is_id(id)) {
        return Err(Mistake::near(text, id, format!("vulnerability: {id:?} is not an id")));
    }
    let packages = waivers.iter().filter_map(|waiver| waiver.package.as_ref());
    for purl in packages.filter(|package| package.starts_with("pkg:")) {
        Purl::parse_lenient(purl).map_err(|error| Mistake::near(text, purl, format!("package: {error}")))?;
    }
    Ok(waivers)
}

/// An id to a line, with an optional `exp:DATE`. The comment above an id is taken as its reason.
fn plain_list(text: &str) -> Result<Vec<Waiver>, Mistake> {
    let mut waivers = Vec::new();
    let mut comment = None;
    for (line, number) in text.lines().zip(1..) {
        let (entry, remark) = match line.split_once('#') {
            Some((entry, remark)) => (entry, Some(remark.trim())),
            None => (line, None),
        };
        let mut words = entry.split_whitespace();
        let Some(id) = words.next() else {
            comment = remark;
            continue;
        };
        // A misspelt expiry would waive for ever.
        if !is_id(id) || words.clone().any(|word| word.contains(':') && !word.starts_with("exp:")) {
            return Err(Mistake {
                line: number,
                cause: format!("{:?} is not an id with an optional exp:DATE", entry.trim()),
            });
        }
        let expiry = words.find_map(|word| word.strip_prefix("exp:")).map(str::parse).transpose();
        let expiry = expiry.map_err(|error| Mistake { line: number, cause: format!("exp: {error}") })?;
        waivers.push(ignored(id, remark.or(comment), expiry));
    }
    Ok(waivers)
}
