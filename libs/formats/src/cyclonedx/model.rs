//! The part of CycloneDX 1.6 that Proofline writes, in the shape of its JSON.

use serde::Serialize;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Bom<'a> {
    pub bom_format: &'static str,
    pub spec_version: &'static str,
    pub serial_number: String,
    pub version: u64,
    pub metadata: Metadata<'a>,
    pub components: Vec<Component<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub external_references: Vec<Link>,
    pub dependencies: Vec<Dependency<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub vulnerabilities: Vec<Vulnerability<'a>>,
}

#[derive(Serialize)]
pub struct Metadata<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp: Option<proofline_schemas::Timestamp>,
    pub tools: Tools<'a>,
    pub component: Component<'a>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
}

#[derive(Serialize)]
pub struct Tools<'a> {
    pub components: [Component<'a>; 1],
}

/// The numbers are those of the Protobuf schema, here and below.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Application = 1,
    #[default]
    Library = 3,
    OperatingSystem = 4,
    Container = 7,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Component<'a> {
    #[serde(rename = "type")]
    pub kind: Kind,
    #[serde(rename = "bom-ref", skip_serializing_if = "Option::is_none")]
    pub reference: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<&'a str>,
    pub name: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    pub version: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hashes: Vec<Hash>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub licenses: Vec<LicenseChoice<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purl: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub external_references: Vec<Link>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Evidence>,
}

/// Always a SHA-256.
#[derive(Serialize)]
pub struct Hash {
    pub alg: &'static str,
    pub content: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub enum LicenseChoice<'a> {
    License(License<'a>),
    Expression(&'a str),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub enum License<'a> {
    Id(&'a str),
    Name(&'a str),
}

/// Always to another BOM.
#[derive(Serialize)]
pub struct Link {
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub url: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hashes: Vec<Hash>,
}

#[derive(Serialize)]
pub struct Property {
    pub name: &'static str,
    pub value: String,
}

#[derive(Serialize)]
pub struct Evidence {
    pub occurrences: Vec<Occurrence>,
}

#[derive(Serialize)]
pub struct Occurrence {
    pub location: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Dependency<'a> {
    pub r#ref: &'a str,
    pub depends_on: Vec<&'a str>,
}

#[derive(Serialize)]
pub struct Vulnerability<'a> {
    #[serde(rename = "bom-ref")]
    pub reference: &'a str,
    pub id: &'a str,
    pub ratings: [Rating; 1],
    pub description: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recommendation: Option<String>,
    pub affects: [Affected<'a>; 1],
    pub properties: Vec<Property>,
}

#[derive(Serialize)]
pub struct Rating {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    pub severity: Severity,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Unknown = 0,
    Critical = 1,
    High = 2,
    Medium = 3,
    Low = 4,
    Info = 5,
}

#[derive(Serialize)]
pub struct Affected<'a> {
    pub r#ref: &'a str,
}
