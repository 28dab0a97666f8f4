//! SPDX 3.0.1 in JSON-LD.

use crate::license::Licenses;
use crate::spdx2::{remarks, source_info};
use crate::{TOOL, TOOL_VERSION, short_id};
use proofline_schemas::report::Report;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const CREATION: &str = "_:creation";

struct Graph {
    namespace: String,
    elements: Vec<Value>,
}

impl Graph {
    fn id(&self, name: &str) -> String {
        format!("{}#{name}", self.namespace)
    }

    /// Null and empty members are left out.
    fn add(&mut self, kind: &str, name: &str, mut element: Value) -> String {
        (element["type"], element["spdxId"], element["creationInfo"]) =
            (kind.into(), self.id(name).into(), CREATION.into());
        element
            .as_object_mut()
            .into_iter()
            .for_each(|members| members.retain(|_, value| !value.is_null() && value != ""));
        self.elements.push(element);
        self.id(name)
    }

    fn relate(&mut self, from: &str, kind: &str, to: Vec<String>) {
        if !to.is_empty() {
            let name = format!("relationship-{}", self.elements.len());
            self.add("Relationship", &name, json!({"from": from, "relationshipType": kind, "to": to}));
        }
    }
}

pub fn spdx3(report: &Report) -> Vec<u8> {
    let mut graph =
        Graph { namespace: format!("urn:uuid:{}", crate::document_uuid(report, "spdx3")), elements: Vec::new() };
    let hashed = |hash: &str| json!([{"type": "Hash", "algorithm": "sha256", "hashValue": hash}]);
    let agent = graph.add("SoftwareAgent", "agent", json!({"name": TOOL}));
    let tool = graph.add("Tool", "tool", json!({"name": format!("{TOOL}-{TOOL_VERSION}")}));
    let image = json!({"name": report.image, "software_primaryPurpose": "container", "software_packageUrl": crate::image_purl(report), "verifiedUsing": hashed(&report.image_digest.hex())});
    let (image, mut contained) = (graph.add("software_Package", "image", image), Vec::new());
    if let Some(system) = &report.distribution {
        let system = json!({"name": system.id, "software_packageVersion": system.version.as_ref().or(system.codename.as_ref()), "software_primaryPurpose": "operatingSystem"});
        contained.push(graph.add("software_Package", "operating-system", system));
    }
    let (mut licenses, mut expressions, name_of) =
        (Licenses::default(), BTreeSet::new(), |id: &str| format!("package-{}", short_id(id)));
    for component in &report.components {
        let (package, hash) = (&component.package, crate::own_hash(component));
        let element = json!({
            "name": package.name,
            "software_packageVersion": package.version,
            "software_packageUrl": component.purl,
            "software_primaryPurpose": if hash.is_some() { "executable" } else { "library" },
            "software_sourceInfo": source_info(component),
            "verifiedUsing": hash.map(hashed),
            "comment": remarks(component),
        });
        let id = graph.add("software_Package", &name_of(&component.id), element);
        graph.relate(&id, "dependsOn", component.depends_on.iter().map(|needed| graph.id(&name_of(needed))).collect());
        if let Some(expression) = licenses.expression(&package.licenses) {
            graph.relate(&id, "hasDeclaredLicense", vec![graph.id(&format!("license-{}", short_id(&expression)))]);
            expressions.insert(expression);
        }
        contained.push(id);
    }
    graph.relate(&image, "contains", contained);
    let mut texts = BTreeMap::new();
    for (reference, name) in licenses.references() {
        let id = graph.add(
            "simplelicensing_SimpleLicensingText",
            &reference,
            json!({"name": name, "simplelicensing_licenseText": name}),
        );
        texts.insert(reference, id);
    }
    for expression in expressions {
        let custom = expression
            .split(' ')
            .filter_map(|key| Some(json!({"type": "DictionaryEntry", "key": key, "value": texts.get(key)?})));
        let custom = Some(custom.collect::<Vec<_>>()).filter(|custom| !custom.is_empty());
        let element = json!({"simplelicensing_licenseExpression": expression, "simplelicensing_customIdToUri": custom});
        graph.add("simplelicensing_LicenseExpression", &format!("license-{}", short_id(&expression)), element);
    }
    let members: Vec<_> = graph.elements.iter().map(|element| element["spdxId"].clone()).collect();
    let sbom = graph.add(
        "software_Sbom",
        "sbom",
        json!({"software_sbomType": ["analyzed"], "rootElement": [image], "element": members}),
    );
    let profiles = ["core", "software", "simpleLicensing"];
    graph.add(
        "SpdxDocument",
        "document",
        json!({"name": report.image, "profileConformance": profiles, "rootElement": [sbom], "element": [sbom]}),
    );
    let creation = json!({"type": "CreationInfo", "@id": CREATION, "specVersion": "3.0.1", "created": report.created_at, "createdBy": [agent], "createdUsing": [tool]});
    graph.elements.insert(0, creation);
    let mut document = json!({"@context": "https://spdx.org/rdf/3.0.1/spdx-context.jsonld"});
    document["@graph"] = graph.elements.into();
    crate::json(&document)
}
