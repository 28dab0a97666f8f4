//! CycloneDX 1.6, for an image and for each of its layers.

mod model;
mod protobuf;

use crate::license::{self, Licenses};
use crate::{TOOL, TOOL_VERSION};
use model::*;
use proofline_schemas::report::{Finding, Report};
use proofline_schemas::{Digest, advisory, inventory};
use std::collections::{BTreeMap, HashSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Json,
    Protobuf,
}

/// The BOM of the components that one layer introduced. It says nothing of the image, its name or its time.
pub struct Fragment {
    pub layer: Digest,
    pub bytes: Vec<u8>,
}

pub fn cyclonedx(report: &Report, encoding: Encoding) -> Vec<u8> {
    image_bom(report).encode(encoding)
}

pub struct LinkedBom {
    /// The image's BOM, which refers to each fragment and to each component's place in one by BOM-Link.
    pub image: Vec<u8>,
    pub fragments: Vec<Fragment>,
}

pub fn cyclonedx_with_fragments(report: &Report, encoding: Encoding) -> LinkedBom {
    let mut image = image_bom(report);
    let mut by_layer = BTreeMap::<_, Vec<_>>::new();
    let mut fragments = Vec::new();
    for (index, component) in report.components.iter().enumerate() {
        by_layer.entry(component.layer).or_default().push(index);
    }
    for (layer, indexes) in by_layer {
        let name = layer.to_string();
        let members = indexes.iter().map(|&index| &report.components[index]).collect::<Vec<_>>();
        let mut bom = Bom::of(
            Component { kind: Kind::Container, name: &name, hashes: sha256(layer.hex()), ..Component::default() },
            &members,
        );
        let serial = crate::uuid(&protobuf::encode(&bom));
        bom.serial_number = format!("urn:uuid:{serial}");
        let bytes = bom.encode(encoding);
        image.external_references.push(Link {
            kind: "bom",
            url: format!("urn:cdx:{serial}/1"),
            hashes: sha256(Digest::of(&bytes).hex()),
        });
        for (index, member) in indexes.into_iter().zip(members) {
            let place = percent_encoding::utf8_percent_encode(&member.id, percent_encoding::NON_ALPHANUMERIC);
            image.components[index].external_references.push(Link {
                kind: "bom",
                url: format!("urn:cdx:{serial}/1#{place}"),
                hashes: Vec::new(),
            });
        }
        fragments.push(Fragment { layer, bytes });
    }
    image.serial_number = format!("urn:uuid:{}", crate::document_uuid(report, "cyclonedx with fragments"));
    LinkedBom { image: image.encode(encoding), fragments }
}

fn sha256(content: String) -> Vec<Hash> {
    vec![Hash { alg: "SHA-256", content }]
}

fn property(name: &'static str, value: impl ToString) -> Property {
    Property { name, value: value.to_string() }
}

impl<'a> Bom<'a> {
    fn of(subject: Component<'a>, members: &[&'a inventory::Component]) -> Self {
        let mut licenses = Licenses::default();
        let present = members.iter().map(|member| member.id.as_str()).collect::<HashSet<_>>();
        let needs = |member: &&'a inventory::Component| Dependency {
            r#ref: &member.id,
            depends_on: member.depends_on.iter().map(String::as_str).filter(|id| present.contains(id)).collect(),
        };
        let tool = Component { kind: Kind::Application, name: TOOL, version: TOOL_VERSION, ..Component::default() };
        Self {
            bom_format: "CycloneDX",
            spec_version: "1.6",
            serial_number: String::new(),
            version: 1,
            metadata: Metadata {
                timestamp: None,
                tools: Tools { components: [tool] },
                component: subject,
                properties: Vec::new(),
            },
            components: members.iter().map(|member| component(member, &mut licenses)).collect(),
            external_references: Vec::new(),
            dependencies: members.iter().map(needs).collect(),
            vulnerabilities: Vec::new(),
        }
    }

    fn encode(&self, encoding: Encoding) -> Vec<u8> {
        match encoding {
            Encoding::Json => crate::json(self),
            Encoding::Protobuf => protobuf::encode(self),
        }
    }
}

fn image_bom(report: &Report) -> Bom<'_> {
    const IMAGE: &str = "image";
    let hashes = sha256(report.image_digest.hex());
    let purl = Some(crate::image_purl(report));
    let subject = Component {
        kind: Kind::Container,
        reference: Some(IMAGE),
        name: &report.image,
        hashes,
        purl,
        ..Component::default()
    };
    let mut bom = Bom::of(subject, &report.components.iter().collect::<Vec<_>>());
    bom.serial_number = format!("urn:uuid:{}", crate::document_uuid(report, "cyclonedx"));
    bom.metadata.timestamp = Some(report.created_at);
    bom.metadata.properties = vec![
        property("proofline:scanId", report.scan_id),
        property("proofline:proofRoot", report.proof_root),
        property("proofline:platform", &report.platform),
    ];
    for line in report.coverage.iter().filter(|line| !line.covered) {
        bom.metadata.properties.push(property("proofline:notCovered", format!("{}: {}", line.name, line.detail)));
    }
    for (written, member) in bom.components.iter_mut().zip(&report.components) {
        written.properties.push(property("proofline:usedByEntrypoint", member.used_by_entrypoint));
    }
    if let Some(system) = &report.distribution {
        bom.components.push(Component {
            kind: Kind::OperatingSystem,
            reference: Some("operating-system"),
            name: &system.id,
            version: system.version.as_deref().unwrap_or_default(),
            properties: system.codename.iter().map(|codename| property("proofline:codename", codename)).collect(),
            ..Component::default()
        });
    }
    let depends_on = bom.components.iter().filter_map(|component| component.reference).collect();
    bom.dependencies.insert(0, Dependency { r#ref: IMAGE, depends_on });
    bom.vulnerabilities = report.findings.iter().filter(|finding| finding.is_open()).map(vulnerability).collect();
    bom
}

fn component<'a>(member: &'a inventory::Component, licenses: &mut Licenses<'a>) -> Component<'a> {
    let package = &member.package;
    let stated = licenses.classify(&member.package.licenses);
    // An expression may not stand beside other licences.
    let choices = stated.iter().map(|license| match *license {
        license::License::Id(id) => LicenseChoice::License(License::Id(id)),
        license::License::Expression(text) if stated.len() == 1 => LicenseChoice::Expression(text),
        license::License::Expression(name) | license::License::Name(name) => {
            LicenseChoice::License(License::Name(name))
        }
    });
    let mut properties = vec![property("proofline:layer", member.layer)];
    if let Some(build_id) = &member.build_id {
        properties.push(property("stellaops:buildId", build_id));
    }
    if let Some(owner) = &member.owned_by {
        properties.push(property("proofline:ownedBy", owner));
    }
    let occurrences: Vec<_> = crate::locations(member).map(|location| Occurrence { location }).collect();
    Component {
        kind: if package.ecosystem == inventory::Ecosystem::Generic { Kind::Application } else { Kind::Library },
        reference: Some(&member.id),
        group: package.group.as_deref(),
        name: &package.name,
        version: &package.version,
        hashes: crate::own_hash(member).map(|hash| sha256(hash.into())).unwrap_or_default(),
        licenses: choices.collect(),
        purl: member.purl.clone(),
        external_references: Vec::new(),
        properties,
        evidence: if occurrences.is_empty() { None } else { Some(Evidence { occurrences }) },
    }
}

fn vulnerability(finding: &Finding) -> Vulnerability<'_> {
    let severity = match finding.severity {
        advisory::Severity::Unknown => Severity::Unknown,
        advisory::Severity::Negligible => Severity::Info,
        advisory::Severity::Low => Severity::Low,
        advisory::Severity::Medium => Severity::Medium,
        advisory::Severity::High => Severity::High,
        advisory::Severity::Critical => Severity::Critical,
    };
    let score = if finding.severity == advisory::Severity::Unknown { None } else { Some(finding.cvss.to_f64()) };
    Vulnerability {
        reference: &finding.key,
        id: &finding.id,
        ratings: [Rating { score, severity }],
        description: &finding.summary,
        recommendation: finding.fixed_version.as_ref().map(|fixed| format!("Upgrade {} to {fixed}", finding.package)),
        affects: [Affected { r#ref: &finding.component }],
        properties: vec![
            property("proofline:score", finding.score),
            property("proofline:reachability", finding.reachability),
        ],
    }
}
