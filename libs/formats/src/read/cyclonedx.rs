use super::{Draft, Entry, SbomError, items, list, sha256s, text};
use serde_json::Value;

pub fn read<'a>(json: &'a Value, draft: &mut Draft<'a>) -> Result<(), SbomError> {
    // The subject counts too where it is a package.
    let subject = &json["metadata"]["component"];
    let mut pending: Vec<_> = list(json, "components")?.iter().rev().collect();
    if text(&subject["purl"]).is_empty() {
        pending.extend(items(&subject["components"]))
    } else {
        pending.push(subject)
    }
    while let Some(component) = pending.pop() {
        pending.extend(items(&component["components"]).iter().rev());
        let property = |name: &str| {
            let found = items(&component["properties"]).iter().find(|property| property["name"] == name);
            found.map(|property| text(&property["value"])).filter(|value| !value.is_empty())
        };
        let [id, name, version, purl] = ["bom-ref", "name", "version", "purl"].map(|key| text(&component[key]));
        match text(&component["type"]) {
            "operating-system" => {
                let codename = property("proofline:codename").or(property("syft:distro:versionCodename"));
                draft.set_system(name, codename.filter(|_| version.is_empty()).unwrap_or(version));
            }
            "file" | "container" if purl.is_empty() => {}
            // Trivy groups packages under the file that listed them.
            _ if purl.is_empty() && property("aquasecurity:trivy:Class").is_some() => {}
            _ => {
                let trivy = |part: &str| property(&format!("aquasecurity:trivy:{part}"));
                let epoch = trivy("SrcEpoch").filter(|epoch| *epoch != "0").map(|epoch| format!("{epoch}:"));
                let source_version = [
                    epoch,
                    trivy("SrcVersion").map(Into::into),
                    trivy("SrcRelease").map(|release| format!("-{release}")),
                ];
                let license = |choice: &Value| {
                    [&choice["license"]["id"], &choice["license"]["name"], &choice["expression"]]
                        .into_iter()
                        .find_map(|value| Some(value.as_str()?.to_owned()))
                };
                draft.add(Entry {
                    id,
                    name,
                    version,
                    purl,
                    licenses: items(&component["licenses"]).iter().filter_map(license).collect(),
                    hashes: sha256s(&component["hashes"], "alg", "content"),
                    source: trivy("SrcName").map(|name| (name, source_version.into_iter().flatten().collect())),
                    layer: property("proofline:layer")
                        .or(trivy("LayerDigest"))
                        .or(property("syft:location:0:layerID"))
                        .and_then(|layer| layer.parse().ok()),
                });
            }
        }
    }
    for needs in items(&json["dependencies"]) {
        draft.needs.extend(items(&needs["dependsOn"]).iter().map(|needed| (text(&needs["ref"]), text(needed))));
    }
    Ok(())
}
