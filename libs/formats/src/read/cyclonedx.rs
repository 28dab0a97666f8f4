use super::{Draft, Entry, SbomError, SourcePackage, items, list, sha256s, text};
use serde_json::Value;

/// The value of a component's property, unless it is empty.
fn property<'a>(component: &'a Value, name: &str) -> Option<&'a str> {
    let found = items(&component["properties"]).iter().find(|property| property["name"] == name)?;
    let value = text(&found["value"]);
    if value.is_empty() { None } else { Some(value) }
}

/// Trivy states the source package in properties of its own.
fn trivy_source(component: &Value) -> Option<SourcePackage<'_>> {
    let name = property(component, "aquasecurity:trivy:SrcName")?;
    let mut version = String::new();
    if let Some(epoch) = property(component, "aquasecurity:trivy:SrcEpoch")
        && epoch != "0"
    {
        version.push_str(epoch);
        version.push(':');
    }
    version.push_str(property(component, "aquasecurity:trivy:SrcVersion").unwrap_or_default());
    if let Some(release) = property(component, "aquasecurity:trivy:SrcRelease") {
        version.push('-');
        version.push_str(release);
    }
    Some(SourcePackage { name, version })
}

fn layer(component: &Value) -> Option<proofline_schemas::Digest> {
    let names = ["proofline:layer", "aquasecurity:trivy:LayerDigest", "syft:location:0:layerID"];
    names.into_iter().find_map(|name| property(component, name))?.parse().ok()
}

fn license(choice: &Value) -> Option<String> {
    let stated = [&choice["license"]["id"], &choice["license"]["name"], &choice["expression"]];
    stated.into_iter().find_map(Value::as_str).map(str::to_owned)
}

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
        let name = text(&component["name"]);
        let version = text(&component["version"]);
        let purl = text(&component["purl"]);
        match text(&component["type"]) {
            "operating-system" => {
                let codename =
                    property(component, "proofline:codename").or(property(component, "syft:distro:versionCodename"));
                let release = if version.is_empty() { codename.unwrap_or_default() } else { version };
                draft.set_system(name, release);
            }
            "file" | "container" if purl.is_empty() => {}
            // Trivy groups packages under the file that listed them.
            _ if purl.is_empty() && property(component, "aquasecurity:trivy:Class").is_some() => {}
            _ => draft.add(Entry {
                id: text(&component["bom-ref"]),
                name,
                version,
                purl,
                licenses: items(&component["licenses"]).iter().filter_map(license).collect(),
                hashes: sha256s(&component["hashes"], "alg", "content"),
                source: trivy_source(component),
                layer: layer(component),
            }),
        }
    }
    for needs in items(&json["dependencies"]) {
        for needed in items(&needs["dependsOn"]) {
            draft.add_dependency(text(&needs["ref"]), text(needed));
        }
    }
    Ok(())
}
