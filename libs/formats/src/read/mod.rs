//! Other tools' SBOMs, as the packages that they declare. Real ones often break their schema, so each field is optional.

mod cyclonedx;
mod spdx;

use proofline_advisories::Purl;
use proofline_schemas::Digest;
use proofline_schemas::inventory::*;
use serde_json::Value;
use std::collections::{BTreeMap, HashMap};

#[derive(Debug, thiserror::Error)]
pub enum SbomError {
    #[error("it is {0}; convert it to CycloneDX or SPDX in JSON")]
    OtherEncoding(&'static str),
    #[error(transparent)]
    Text(#[from] proofline_text::TextError),
    #[error("its JSON is not valid: {0}")]
    Json(#[from] serde_json::Error),
    #[error("it is JSON, but neither CycloneDX nor SPDX")]
    NotAnSbom,
    #[error("its {0} is not a list")]
    NotAList(&'static str),
}

/// Reads CycloneDX, SPDX 2 or SPDX 3 in JSON, bare or in an in-toto statement.
pub fn read_sbom(bytes: &[u8]) -> Result<DeclaredInventory, SbomError> {
    match bytes {
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => return Err(SbomError::OtherEncoding("compressed")),
        [0x0a, 3, b'1', b'.', ..] => return Err(SbomError::OtherEncoding("CycloneDX in Protobuf")),
        _ => {}
    }
    let text = proofline_text::decode_text(bytes)?;
    match text.trim_start() {
        "" => Err(SbomError::OtherEncoding("empty")),
        text if text.starts_with('<') => Err(SbomError::OtherEncoding("XML")),
        text if !text.starts_with('{') && text.contains("SPDXVersion:") => {
            Err(SbomError::OtherEncoding("SPDX in tag-value form"))
        }
        text => read_sbom_value(&serde_json::from_str(text)?, Digest::of(bytes)),
    }
}

pub fn read_sbom_value(json: &Value, sha256: Digest) -> Result<DeclaredInventory, SbomError> {
    let json = json.get("predicate").unwrap_or(json);
    let mut draft = Draft::default();
    let format = if text(&json["bomFormat"]).eq_ignore_ascii_case("CycloneDX") {
        cyclonedx::read(json, &mut draft)?;
        format!("CycloneDX {}", text(&json["specVersion"]))
    } else if let Some(version) = text(&json["spdxVersion"]).strip_prefix("SPDX-") {
        spdx::read_2(json, &mut draft)?;
        format!("SPDX {version}")
    } else if json["@context"].to_string().contains("spdx.org") {
        spdx::read_3(json, &mut draft)?;
        "SPDX 3".into()
    } else {
        return Err(SbomError::NotAnSbom);
    };
    let Draft { system, votes, mut packages, positions, dependencies } = draft;
    for Dependency { from, to } in dependencies {
        if let Some(&from) = positions.get(from)
            && let Some(&to) = positions.get(to)
        {
            packages[from].depends_on.push(to);
        }
    }
    let most_named = votes.into_values().max_by_key(|votes| votes.count).map(|votes| votes.system);
    let mut distribution = system.or(most_named);
    if let Some(distribution) = &mut distribution {
        respell(distribution);
    }
    Ok(DeclaredInventory { trust: SbomTrust::Input, format, sha256, distribution, packages })
}

/// Trivy has names of its own for some systems, and takes Debian's version from another file than `os-release`.
fn respell(system: &mut Distribution) {
    let ours = match system.id.as_str() {
        "redhat" => "rhel",
        "alma" => "almalinux",
        "opensuse.leap" => "opensuse-leap",
        "suse linux enterprise server" => "sles",
        other => other,
    };
    system.id = ours.to_owned();
    if system.id == "debian" {
        system.version = system.version.as_deref().and_then(|version| version.split('.').next()).map(Into::into);
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default().trim()
}

/// One value where a list was meant counts as a list of one.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        _ => std::slice::from_ref(value),
    }
}

fn list<'a>(json: &'a Value, key: &'static str) -> Result<&'a [Value], SbomError> {
    if json[key].is_null() || json[key].is_array() { Ok(items(&json[key])) } else { Err(SbomError::NotAList(key)) }
}

fn sha256s(hashes: &Value, algorithm: &str, value: &str) -> Vec<Digest> {
    let wanted =
        items(hashes).iter().filter(|hash| text(&hash[algorithm]).replace('-', "").eq_ignore_ascii_case("sha256"));
    wanted.filter_map(|hash| format!("sha256:{}", text(&hash[value])).parse().ok()).collect()
}

/// One entry of a document, in any format.
#[derive(Default)]
struct Entry<'a> {
    id: &'a str,
    name: &'a str,
    version: &'a str,
    purl: &'a str,
    licenses: Vec<String>,
    hashes: Vec<Digest>,
    /// The source package, where it is stated outside the purl.
    source: Option<SourcePackage<'a>>,
    layer: Option<Digest>,
}

struct SourcePackage<'a> {
    name: &'a str,
    version: String,
}

/// One entry needs another. Both are named by their ids in the document.
struct Dependency<'a> {
    from: &'a str,
    to: &'a str,
}

/// How many purls name one distribution.
struct Votes {
    count: usize,
    system: Distribution,
}

#[derive(Default)]
struct Draft<'a> {
    system: Option<Distribution>,
    votes: BTreeMap<String, Votes>,
    packages: Vec<DeclaredPackage>,
    positions: HashMap<&'a str, usize>,
    dependencies: Vec<Dependency<'a>>,
}

impl<'a> Draft<'a> {
    /// The first system that a document names is the one that counts.
    fn set_system(&mut self, id: &str, release: &str) {
        if self.system.is_some() || id.is_empty() {
            return;
        }
        let mut system = Distribution { id: id.to_lowercase(), ..Distribution::default() };
        if release.starts_with(|first: char| first.is_ascii_digit()) {
            system.version = Some(release.to_owned());
        } else if !release.is_empty() {
            system.codename = Some(release.to_owned());
        }
        self.system = Some(system);
    }

    fn add_dependency(&mut self, from: &'a str, to: &'a str) {
        self.dependencies.push(Dependency { from, to });
    }

    fn add(&mut self, entry: Entry<'a>) {
        let purl = Purl::parse_lenient(entry.purl).ok();
        // The image itself, or one of its layers.
        let is_image = match &purl {
            Some(purl) => ["oci", "docker"].contains(&purl.kind.as_str()),
            None => entry.name.is_empty() || entry.name.starts_with("sha256:"),
        };
        if is_image {
            return;
        }
        let mut package = match &purl {
            Some(purl) => purl.package(),
            None => Package::new(Ecosystem::Generic, entry.name, ""),
        };
        if package.version.is_empty() && !["NOASSERTION", "UNKNOWN", "(devel)"].contains(&entry.version) {
            package.version = entry.version.into();
        }
        // Some tools lower the case of a purl's name, and Go's advisories keep it.
        if package.name.eq_ignore_ascii_case(entry.name) {
            package.name = entry.name.into();
        }
        if let Some(SourcePackage { name, version }) = entry.source
            && package.ecosystem.is_operating_system()
        {
            let version = if package.ecosystem == Ecosystem::Rpm {
                version.rsplit(':').next().unwrap_or_default().to_owned()
            } else {
                version
            };
            package.source_name = if name == package.name { None } else { Some(name.into()) };
            package.source_version =
                if version.is_empty() || version == package.version { None } else { Some(version) };
        }
        package.licenses = entry.licenses;
        package.licenses.retain(|license| !["", "NONE", "NOASSERTION"].contains(&license.as_str()));
        if let Some(system) = purl.as_ref().and_then(Purl::distribution) {
            let votes = self.votes.entry(format!("{system:?}")).or_insert(Votes { count: 0, system });
            votes.count += 1;
        }
        self.positions.insert(entry.id, self.packages.len());
        self.packages.push(DeclaredPackage {
            package,
            purl: purl.map(|purl| purl.to_string()),
            hashes: entry.hashes,
            depends_on: Vec::new(),
            layer: entry.layer,
        });
    }
}
