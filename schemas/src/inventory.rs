//! What is installed in an image.

use crate::Digest;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

text_enum! {
    /// A package system, spelled as its purl type.
    pub enum Ecosystem {
        Deb = "deb",
        Apk = "apk",
        Rpm = "rpm",
        Maven = "maven",
        Npm = "npm",
        PyPi = "pypi",
        Go = "golang",
        NuGet = "nuget",
        Cargo = "cargo",
        Gem = "gem",
        /// An executable that no package owns, or a package of a kind that Proofline cannot match.
        Generic = "generic",
    }
}

impl Ecosystem {
    pub fn is_operating_system(self) -> bool {
        matches!(self, Self::Deb | Self::Apk | Self::Rpm)
    }
}

/// The operating system, from `os-release`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Distribution {
    /// `ID`, such as `debian`.
    pub id: String,
    /// `VERSION_ID`. Rolling releases have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub codename: Option<String>,
    /// `PRETTY_NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

/// A package as its own metadata describes it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Package {
    pub ecosystem: Ecosystem,
    /// The name its users type: `@scope/name` for npm, the artifact id for Maven, the binary package for an OS.
    pub name: String,
    /// Empty when unknown. It includes the epoch.
    pub version: String,
    /// The Maven group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub architecture: Option<String>,
    /// The source package (apk: the origin), where its name differs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_name: Option<String>,
    /// The source package's version, where it differs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_version: Option<String>,
    /// An rpm's module and stream, such as `nodejs:18`. The rest of a modularity label may follow.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub module_stream: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub licenses: Vec<String>,
}

impl Package {
    pub fn new(ecosystem: Ecosystem, name: impl Into<String>, version: impl Into<String>) -> Self {
        Self {
            ecosystem,
            name: name.into(),
            version: version.into(),
            group: None,
            architecture: None,
            source_name: None,
            source_version: None,
            module_stream: None,
            licenses: Vec::new(),
        }
    }
}

/// A package in one image's final tree.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Component {
    /// Unique in its image: the purl, or `bin:{sha256}` where there is none. Copies of a package are one component.
    pub id: String,
    #[serde(flatten)]
    pub package: Package,
    pub purl: Option<String>,
    /// The layer that introduced it at this version.
    pub layer: Digest,
    /// Whether the entrypoint loads, or may load, any of its files.
    pub used_by_entrypoint: bool,
    pub evidence: Vec<Evidence>,
    /// The ids of the components that it needs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<String>,
    /// The id of the operating system's package that installed every copy of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owned_by: Option<String>,
    /// Of the binary that it is, or that holds it, in hex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id: Option<String>,
}

impl Component {
    /// A component with no evidence and no relation yet.
    pub fn new(id: String, package: Package, purl: Option<String>, layer: Digest) -> Self {
        Self {
            id,
            package,
            purl,
            layer,
            used_by_entrypoint: false,
            evidence: Vec::new(),
            depends_on: Vec::new(),
            owned_by: None,
            build_id: None,
        }
    }

    /// Whether advisories can be matched against it with no guess.
    pub fn is_identified(&self) -> bool {
        self.purl.is_some() && !self.package.version.is_empty()
    }
}

/// The file that proves a component is there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Evidence {
    pub analyzer: String,
    pub path: String,
    pub sha256: Digest,
    /// The archive within the file, such as `BOOT-INF/lib/a.jar`. The hash is then that archive's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
}

/// What an SBOM says is installed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeclaredInventory {
    #[serde(rename = "standing")]
    pub trust: SbomTrust,
    /// The format and its version, such as `CycloneDX 1.6`.
    pub format: String,
    /// The hash of the document.
    pub sha256: Digest,
    pub distribution: Option<Distribution>,
    pub packages: Vec<DeclaredPackage>,
}

text_enum! {
    /// How far an SBOM is believed.
    pub enum SbomTrust {
        /// It is the thing scanned.
        Input = "sbom",
        /// A trusted key signed it for this image, so it stands in for the package analyzers.
        Trusted = "trusted-attestation",
        /// It is attached to the image, and names only the files whose hashes it gives.
        Attached = "attached-sbom",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeclaredPackage {
    pub package: Package,
    /// Canonical. `None` where the document gives none that can be read.
    pub purl: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hashes: Vec<Digest>,
    /// Positions in the same list.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layer: Option<Digest>,
}

/// One line of a report's coverage: an ecosystem and whether a feed covered it, or something that was not read.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Coverage {
    pub kind: CoverageKind,
    /// The ecosystem as OSV spells it, the file's path, or the layer's digest.
    pub name: String,
    pub covered: bool,
    /// The feed that covered it, or why nothing did.
    pub detail: String,
}

text_enum! {
    pub enum CoverageKind {
        Ecosystem = "ecosystem",
        Layer = "layer",
        File = "file",
        /// A component whose version some advisory could not be compared with.
        Component = "component",
    }
}
