use super::{Draft, Entry, SbomError, items, list, sha256s, text};
use proofline_schemas::Digest;
use serde_json::Value;
use std::collections::HashMap;

/// The layer, from the comment that Proofline writes.
fn layer(package: &Value) -> Option<Digest> {
    text(&package["comment"]).strip_prefix("layer: ")?.split(';').next()?.parse().ok()
}

pub fn read_2<'a>(json: &'a Value, draft: &mut Draft<'a>) -> Result<(), SbomError> {
    for package in list(json, "packages")? {
        let reference = |kind: &str| {
            let found = items(&package["externalRefs"])
                .iter()
                .find(|reference| text(&reference["referenceType"]).eq_ignore_ascii_case(kind));
            found.map_or("", |reference| text(&reference["referenceLocator"]))
        };
        let [id, name, version, purpose] =
            ["SPDXID", "name", "versionInfo", "primaryPackagePurpose"].map(|key| text(&package[key]));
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
            let source = text(&package["sourceInfo"])
                .strip_prefix("built package from: ")
                .and_then(|source| source.split_once(' '));
            let stated = ["licenseDeclared", "licenseConcluded"].map(|key| text(&package[key]));
            draft.add(Entry {
                id,
                name,
                version,
                purl,
                licenses: stated
                    .into_iter()
                    .find(|license| !["", "NOASSERTION"].contains(license))
                    .map(Into::into)
                    .into_iter()
                    .collect(),
                hashes: sha256s(&package["checksums"], "algorithm", "checksumValue"),
                source: source.map(|(name, version)| (name, version.into())),
                layer: layer(package),
            });
        }
    }
    for relation in items(&json["relationships"]) {
        let (from, to) = (text(&relation["spdxElementId"]), text(&relation["relatedSpdxElement"]));
        match text(&relation["relationshipType"]) {
            "DEPENDS_ON" => draft.needs.push((from, to)),
            "DEPENDENCY_OF" | "RUNTIME_DEPENDENCY_OF" => draft.needs.push((to, from)),
            _ => {}
        }
    }
    Ok(())
}

pub fn read_3<'a>(json: &'a Value, draft: &mut Draft<'a>) -> Result<(), SbomError> {
    let graph = list(json, "@graph")?;
    let expressions: HashMap<_, _> = graph
        .iter()
        .map(|element| (text(&element["spdxId"]), text(&element["simplelicensing_licenseExpression"])))
        .collect();
    let mut licenses = HashMap::<_, Vec<_>>::new();
    for relation in graph {
        let (from, to) = (text(&relation["from"]), items(&relation["to"]).iter().map(text));
        match text(&relation["relationshipType"]) {
            "dependsOn" => draft.needs.extend(to.map(|to| (from, to))),
            "hasDeclaredLicense" => {
                licenses.entry(from).or_default().extend(to.filter_map(|to| Some((*expressions.get(to)?).to_owned())))
            }
            _ => {}
        }
    }
    for package in graph.iter().filter(|element| element["type"] == "software_Package") {
        let [id, name, version] = ["spdxId", "name", "software_packageVersion"].map(|key| text(&package[key]));
        let identifier = items(&package["externalIdentifier"])
            .iter()
            .find(|identifier| identifier["externalIdentifierType"] == "packageUrl");
        let purl = text(identifier.map_or(&package["software_packageUrl"], |identifier| &identifier["identifier"]));
        match text(&package["software_primaryPurpose"]) {
            "operatingSystem" => draft.set_system(name, version),
            "container" => {}
            _ => {
                let (licenses, hashes) = (
                    licenses.remove(id).unwrap_or_default(),
                    sha256s(&package["verifiedUsing"], "algorithm", "hashValue"),
                );
                draft.add(Entry { id, name, version, purl, licenses, hashes, source: None, layer: layer(package) });
            }
        }
    }
    Ok(())
}
