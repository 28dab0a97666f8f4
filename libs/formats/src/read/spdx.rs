use super::{Draft, Entry, SbomError, SourcePackage, items, list, sha256s, text};
use proofline_schemas::Digest;
use serde_json::Value;
use std::collections::HashMap;

/// The layer, from the comment that Proofline writes.
fn layer(package: &Value) -> Option<Digest> {
    text(&package["comment"]).strip_prefix("layer: ")?.split(';').next()?.parse().ok()
}

/// The source package, from the words that Trivy writes.
fn source_package(package: &Value) -> Option<SourcePackage<'_>> {
    let (name, version) = text(&package["sourceInfo"]).strip_prefix("built package from: ")?.split_once(' ')?;
    Some(SourcePackage { name, version: version.to_owned() })
}

/// The declared licence, or else the concluded one.
fn stated_licenses(package: &Value) -> Vec<String> {
    for key in ["licenseDeclared", "licenseConcluded"] {
        let license = text(&package[key]);
        if !matches!(license, "" | "NOASSERTION") {
            return vec![license.to_owned()];
        }
    }
    Vec::new()
}

pub fn read_2<'a>(json: &'a Value, draft: &mut Draft<'a>) -> Result<(), SbomError> {
    for package in list(json, "packages")? {
        let reference = |kind: &str| {
            let found = items(&package["externalRefs"])
                .iter()
                .find(|reference| text(&reference["referenceType"]).eq_ignore_ascii_case(kind));
            found.map_or("", |reference| text(&reference["referenceLocator"]))
        };
        let id = text(&package["SPDXID"]);
        let name = text(&package["name"]);
        let version = text(&package["versionInfo"]);
        let purpose = text(&package["primaryPackagePurpose"]);
        let purl = reference("purl");
        // Trivy and Clair each mark the system, and the entries that only group others, in a way of their own.
        let is_grouping = ["SPDXRef-Application-", "SPDXRef-Repository-", "SPDXRef-DocumentRoot-"]
            .iter()
            .any(|start| id.starts_with(start));
        if !reference("did").is_empty() {
            draft.set_system(reference("did"), version);
        } else if purpose.starts_with("OPERATING") || id.starts_with("SPDXRef-OperatingSystem") {
            draft.set_system(name, version);
        } else if !purl.is_empty() || !(is_grouping || ["CONTAINER", "SOURCE", "FILE"].contains(&purpose)) {
            draft.add(Entry {
                id,
                name,
                version,
                purl,
                licenses: stated_licenses(package),
                hashes: sha256s(&package["checksums"], "algorithm", "checksumValue"),
                source: source_package(package),
                layer: layer(package),
            });
        }
    }
    for relation in items(&json["relationships"]) {
        let from = text(&relation["spdxElementId"]);
        let to = text(&relation["relatedSpdxElement"]);
        match text(&relation["relationshipType"]) {
            "DEPENDS_ON" => draft.add_dependency(from, to),
            "DEPENDENCY_OF" | "RUNTIME_DEPENDENCY_OF" => draft.add_dependency(to, from),
            _ => {}
        }
    }
    Ok(())
}

pub fn read_3<'a>(json: &'a Value, draft: &mut Draft<'a>) -> Result<(), SbomError> {
    let elements = list(json, "@graph")?;
    let expressions: HashMap<_, _> = elements
        .iter()
        .map(|element| (text(&element["spdxId"]), text(&element["simplelicensing_licenseExpression"])))
        .collect();
    let mut licenses = HashMap::<_, Vec<_>>::new();
    for relation in elements {
        let from = text(&relation["from"]);
        let to = items(&relation["to"]).iter().map(text);
        match text(&relation["relationshipType"]) {
            "dependsOn" => to.for_each(|to| draft.add_dependency(from, to)),
            "hasDeclaredLicense" => {
                licenses.entry(from).or_default().extend(to.filter_map(|to| Some((*expressions.get(to)?).to_owned())))
            }
            _ => {}
        }
    }
    for package in elements.iter().filter(|element| element["type"] == "software_Package") {
        let id = text(&package["spdxId"]);
        let name = text(&package["name"]);
        let version = text(&package["software_packageVersion"]);
        let identifier = items(&package["externalIdentifier"])
            .iter()
            .find(|identifier| identifier["externalIdentifierType"] == "packageUrl");
        let purl = match identifier {
            Some(identifier) => text(&identifier["identifier"]),
            None => text(&package["software_packageUrl"]),
        };
        match text(&package["software_primaryPurpose"]) {
            "operatingSystem" => draft.set_system(name, version),
            "container" => {}
            _ => {
                let licenses = licenses.remove(id).unwrap_or_default();
                let hashes = sha256s(&package["verifiedUsing"], "algorithm", "hashValue");
                draft.add(Entry { id, name, version, purl, licenses, hashes, source: None, layer: layer(package) });
            }
        }
    }
    Ok(())
}
