//! SPDX 3.0.1 in JSON-LD.

use crate::license::Licenses;
use crate::spdx2::{remarks, source_info};
use crate::{TOOL, TOOL_VERSION, hashed_id};
use proofline_schemas::report::Report;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const CREATION: &str = "_:creation";

/// The elements of a document, as they are gathered.
struct DocumentBuilder {
    namespace: String,
    elements: Vec<Value>,
}

impl DocumentBuilder {
    fn id(&self, name: &str) -> String {
        format!("{}#{name}", self.namespace)
    }

    /// Null and empty members are left out.
    fn add(&mut self, kind: &str, name: &str, mut element: Value) -> String {
        element["type"] = kind.into();
        element["spdxId"] = self.id(name).into();
        element["creationInfo"] = CREATION.into();
        if let Some(members) = element.as_object_mut() {
            members.retain(|_, value| !value.is_null() && value != "");
        }
        self.elements.push(element);
        self.id(name)
    }

    fn relate(&mut self, from: &str, kind: &str, to: Vec<String>) {
        if !to.is_empty() {
            let name = format!("relationship-{}", self.elements.len());
            self.add("Relationship", &name, json!({"from": from, "relationshipType": kind, "to": to}));
        }
    }

    /// Adds each expression that a package declares, and the text of each licence that SPDX does not list.
    fn add_licenses(&mut self, licenses: &Licenses, expressions: BTreeSet<String>) {
        let mut texts = BTreeMap::new();
        for (reference, name) in licenses.references() {
            let text = json!({"name": name, "simplelicensing_licenseText": name});
            let id = self.add("simplelicensing_SimpleLicensingText", &reference, text);
            texts.insert(reference, id);
        }
        for expression in expressions {
            let mut custom = Vec::new();
            for key in expression.split(' ') {
                if let Some(id) = texts.get(key) {
                    custom.push(json!({"type": "DictionaryEntry", "key": key, "value": id}));
                }
            }
            let custom = if custom.is_empty() { None } else { Some(custom) };
            let element =
                json!({"simplelicensing_licenseExpression": expression, "simplelicensing_customIdToUri": custom});
            self.add("simplelicensing_LicenseExpression", &format!("license-{}", hashed_id(&expression)), element);
        }
    }
}

pub fn spdx3(report: &Report) -> Vec<u8> {
    let mut builder = DocumentBuilder {
        namespace: format!("urn:uuid:{}", crate::document_uuid(report, "spdx3")),
        elements: Vec::new(),
    };
    let hashed = |hash: &str| json!([{"type": "Hash", "algorithm": "sha256", "hashValue": hash}]);
    let agent = builder.add("SoftwareAgent", "agent", json!({"name": TOOL}));
    let tool = builder.add("Tool", "tool", json!({"name": format!("{TOOL}-{TOOL_VERSION}")}));
    let image = json!({
        "name": report.image,
        "software_primaryPurpose": "container",
        "software_packageUrl": crate::image_purl(report),
        "verifiedUsing": hashed(&report.image_digest.hex()),
    });
    let image = builder.add("software_Package", "image", image);
    let mut contained = Vec::new();
    if let Some(system) = &report.distribution {
        let system = json!({
            "name": system.id,
            "software_packageVersion": system.version.as_ref().or(system.codename.as_ref()),
            "software_primaryPurpose": "operatingSystem",
        });
        contained.push(builder.add("software_Package", "operating-system", system));
    }
    let mut licenses = Licenses::default();
    let mut expressions = BTreeSet::new();
    let name_of = |id: &str| format!("package-{}", hashed_id(id));
    for component in &report.components {
        let package = &component.package;
        let hash = crate::own_hash(component);
        let element = json!({
            "name": package.name,
            "software_packageVersion": package.version,
            "software_packageUrl": component.purl,
            "software_primaryPurpose": if hash.is_some() { "executable" } else { "library" },
            "software_sourceInfo": source_info(component),
            "verifiedUsing": hash.map(hashed),
            "comment": remarks(component),
        });
        let id = builder.add("software_Package", &name_of(&component.id), element);
        builder.relate(
            &id,
            "dependsOn",
            component.depends_on.iter().map(|needed| builder.id(&name_of(needed))).collect(),
        );
        if let Some(expression) = licenses.expression(&package.licenses) {
            builder.relate(&id, "hasDeclaredLicense", vec![builder.id(&format!("license-{}", hashed_id(&expression)))]);
            expressions.insert(expression);
        }
        contained.push(id);
    }
    builder.relate(&image, "contains", contained);
    builder.add_licenses(&licenses, expressions);
    let members: Vec<_> = builder.elements.iter().map(|element| element["spdxId"].clone()).collect();
    let sbom = builder.add(
        "software_Sbom",
        "sbom",
        json!({"software_sbomType": ["analyzed"], "rootElement": [image], "element": members}),
    );
    let profiles = ["core", "software", "simpleLicensing"];
    builder.add(
        "SpdxDocument",
        "document",
        json!({"name": report.image, "profileConformance": profiles, "rootElement": [sbom], "element": [sbom]}),
    );
    let creation = json!({
        "type": "CreationInfo",
        "@id": CREATION,
        "specVersion": "3.0.1",
        "created": report.created_at,
        "createdBy": [agent],
        "createdUsing": [tool],
    });
    builder.elements.insert(0, creation);
    let mut document = json!({"@context": "https://spdx.org/rdf/3.0.1/spdx-context.jsonld"});
    document["@graph"] = builder.elements.into();
    crate::json(&document)
}
