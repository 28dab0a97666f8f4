//! Installed Python distributions: `dist-info`, `egg-info` and eggs.

use super::fields::paragraphs;
use super::zip::Zip;
use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};

pub const ANALYZER: Analyzer = Analyzer { name: "python", version: 1, wants, analyze };

/// A longer `License` field holds the licence's text, not its name.
const MAX_LICENSE_NAME_BYTES: usize = 80;

fn wants(path: &str, _: &FileEntry) -> bool {
    let Some((directory, name)) = path.rsplit_once('/') else { return false };
    let is_egg = || directory.ends_with(".egg-info") || directory.ends_with("/EGG-INFO");
    match name {
        "METADATA" | "RECORD" => directory.ends_with(".dist-info"),
        "PKG-INFO" | "installed-files.txt" | "top_level.txt" => is_egg(),
        _ => name.ends_with(".egg-info") || (name.ends_with(".egg") && directory.ends_with("-packages")),
    }
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    if candidate.name().ends_with(".egg") {
        let mut source = candidate.content.reader(candidate.file);
        let egg = Zip::open(&mut source)?;
        let metadata = egg.read(egg.member("EGG-INFO/PKG-INFO").ok_or("the egg has no PKG-INFO")?)?;
        return Ok(vec![InstalledPackage { embedded: true, ..describe(&String::from_utf8_lossy(&metadata))? }.into()]);
    }
    let text = candidate.text()?;
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    let fact = match candidate.name() {
        "RECORD" => Fact::SiblingFiles(lines.filter_map(recorded_path).collect()),
        "installed-files.txt" => Fact::SiblingFiles(lines.map(Into::into).collect()),
        "top_level.txt" => {
            Fact::SiblingFiles(lines.flat_map(|name| [format!("../{name}/"), format!("../{name}.py")]).collect())
        }
        _ => describe(&text)?.into(),
    };
    Ok(vec![fact])
}

/// A row is a path, a hash and a size, in CSV. Only the path can need quotes.
fn recorded_path(row: &str) -> Option<String> {
    let path = row.rsplitn(3, ',').nth(2)?;
    let path = match path.strip_prefix('"').and_then(|path| path.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => path.to_owned(),
    };
    Some(if path.starts_with('/') { path } else { format!("../{path}") })
}

fn describe(text: &str) -> Result<InstalledPackage, Problem> {
    let fields = paragraphs(text).next().ok_or("it is empty")?;
    let name = fields.get("Name").ok_or("it has no Name field")?;
    let mut package = Package::new(Ecosystem::PyPi, name, fields.get("Version").unwrap_or_default());
    let is_name = |text: &&str| text.len() <= MAX_LICENSE_NAME_BYTES && !text.contains('\n') && *text != "UNKNOWN";
    package.licenses = match fields.get("License-Expression").or(fields.get("License").filter(is_name)) {
        Some(license) => vec![license.into()],
        None => {
            let classifiers = fields.all("Classifier").filter(|classifier| classifier.starts_with("License ::"));
            classifiers
                .filter_map(|classifier| classifier.rsplit(" :: ").next())
                .filter(|name| *name != "OSI Approved")
                .map(Into::into)
                .collect()
        }
    };
    let always_needed = fields
        .all("Requires-Dist")
        .filter(|line| !line.split_once(';').is_some_and(|(_, when)| when.contains("extra")));
    let requires = always_needed.map(normalised_name).collect();
    Ok(InstalledPackage { requires, provides: vec![normalised_name(name)], ..package.into() })
}

/// The name that a requirement starts with, as PEP 503 compares it.
fn normalised_name(requirement: &str) -> String {
    let name = requirement.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c)).next().unwrap_or_default();
    name.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-").to_ascii_lowercase()
}
