//! SPDX 2.3 in JSON.

use crate::license::Licenses;
use crate::{TOOL, TOOL_VERSION};
use proofline_schemas::inventory::Component;
use proofline_schemas::report::Report;
use serde_json::{Value, json};

const IMAGE: &str = "SPDXRef-Image";
const NOT_KNOWN: &str = "NOASSERTION";

fn package(id: &str, name: &str, version: &str, purpose: &str, purl: Option<&str>, sha256: Option<&str>) -> Value {
    let mut package = json!({
        "SPDXID": id,
        "name": name,
        "downloadLocation": NOT_KNOWN,
        "supplier": NOT_KNOWN,
        "filesAnalyzed": false,
        "primaryPackagePurpose": purpose,
    });
    if !version.is_empty() {
        package["versionInfo"] = version.into();
    }
    if let Some(purl) = purl {
        package["externalRefs"] =
            json!([{"referenceCategory": "PACKAGE-MANAGER", "referenceType": "purl", "referenceLocator": purl}]);
    }
    if let Some(hash) = sha256 {
        package["checksums"] = json!([{"algorithm": "SHA256", "checksumValue": hash}]);
    }
    package
}

fn relation(from: &str, kind: &str, to: &str) -> Value {
    json!({"spdxElementId": from, "relationshipType": kind, "relatedSpdxElement": to})
}

/// The facts that neither version of SPDX has a field for.
pub fn remarks(component: &Component) -> String {
    let build_id = match &component.build_id {
        Some(id) => format!("; buildId: {id}"),
        None => String::new(),
    };
    format!("layer: {}; usedByEntrypoint: {}{build_id}", component.layer, component.used_by_entrypoint)
}

pub fn source_info(component: &Component) -> String {
    let places: Vec<String> = crate::locations(component).collect();
    if places.is_empty() { "declared by an SBOM".to_owned() } else { format!("found in {}", places.join(", ")) }
}

pub fn spdx2(report: &Report) -> Vec<u8> {
    let id_of = |id: &str| format!("SPDXRef-Package-{}", crate::hashed_id(id));
    let digest = report.image_digest;
    let mut licenses = Licenses::default();
    let mut packages = vec![package(
        IMAGE,
        &report.image,
        &digest.to_string(),
        "CONTAINER",
        Some(&crate::image_purl(report)),
        Some(&digest.hex()),
    )];
    let mut relationships = vec![relation("SPDXRef-DOCUMENT", "DESCRIBES", IMAGE)];
    if let Some(system) = &report.distribution {
        // The 2.3 schema and its text spell this purpose differently, so the id says it instead, as Trivy's does.
        const SYSTEM: &str = "SPDXRef-OperatingSystem";
        packages.push(package(
            SYSTEM,
            &system.id,
            system.version.as_ref().or(system.codename.as_ref()).map_or("", String::as_str),
            "OTHER",
            None,
            None,
        ));
        relationships.push(relation(IMAGE, "CONTAINS", SYSTEM));
    }
    for component in &report.components {
        let id = id_of(&component.id);
        let stated = &component.package;
        let hash = crate::own_hash(component);
        let purpose = if hash.is_some() { "APPLICATION" } else { "LIBRARY" };
        let mut written = package(&id, &stated.name, &stated.version, purpose, component.purl.as_deref(), hash);
        written["licenseDeclared"] = licenses.expression(&stated.licenses).unwrap_or(NOT_KNOWN.into()).into();
        written["licenseConcluded"] = NOT_KNOWN.into();
        written["sourceInfo"] = source_info(component).into();
        written["comment"] = remarks(component).into();
        packages.push(written);
        relationships.push(relation(IMAGE, "CONTAINS", &id));
        if let Some(owner) = &component.owned_by {
            relationships.push(relation(&id_of(owner), "CONTAINS", &id));
        }
        relationships.extend(component.depends_on.iter().map(|needed| relation(&id, "DEPENDS_ON", &id_of(needed))));
    }
    let references =
        licenses.references().map(|(id, name)| json!({"licenseId": id, "name": name, "extractedText": name}));
    let mut document = json!({
        "spdxVersion": "SPDX-2.3",
        "dataLicense": "CC0-1.0",
        "SPDXID": "SPDXRef-DOCUMENT",
        "name": report.image,
        "documentNamespace": format!("urn:uuid:{}", crate::document_uuid(report, "spdx2")),
        "creationInfo": {
            "created": report.created_at,
            "creators": [format!("Tool: {TOOL}-{TOOL_VERSION}")],
            "comment": format!("proofRoot: {}", report.proof_root),
        },
        "hasExtractedLicensingInfos": references.collect::<Vec<_>>(),
    });
    document["packages"] = packages.into();
    document["relationships"] = relationships.into();
    crate::json(&document)
}
