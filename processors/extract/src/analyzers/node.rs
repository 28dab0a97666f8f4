//! Installed npm packages. A `package.json` anywhere else is a project, a fixture or a marker for a subdirectory.

use super::{Analyzer, Candidate, Problem};
use proofline_schemas::inventory::{Ecosystem, Package};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};
use serde_json::Value;

pub const ANALYZER: Analyzer = Analyzer { name: "node", version: 1, wants, analyze };

fn wants(path: &str, _: &FileEntry) -> bool {
    let Some(directory) = path.strip_suffix("/package.json") else { return false };
    let Some((mut parent, name)) = directory.rsplit_once('/') else { return false };
    // A scoped package lies one directory deeper, under `@scope`.
    if let Some((above, scope)) = parent.rsplit_once('/')
        && scope.starts_with('@')
    {
        parent = above;
    }
    // Debian installs into `nodejs`, and the official Node images unpack Yarn into /opt.
    let is_debian = parent.starts_with("/usr/") && parent.ends_with("/nodejs");
    (parent.ends_with("/node_modules") && !name.starts_with('.'))
        || is_debian
        || (parent == "/opt" && name.starts_with("yarn"))
}

fn analyze(candidate: &Candidate) -> Result<Vec<Fact>, Problem> {
    let manifest: Value = candidate.json()?;
    let name = manifest["name"].as_str().filter(|name| !name.is_empty()).ok_or("it names no package")?;
    let mut package = Package::new(Ecosystem::Npm, name, manifest["version"].as_str().unwrap_or_default());
    // Old packages have an object with a `type`, or a list of either form.
    let stated = [&manifest["license"], &manifest["licenses"]].into_iter();
    let stated = stated.flat_map(|value| match value.as_array() {
        Some(list) => list.as_slice(),
        None => std::slice::from_ref(value),
    });
    package.licenses =
        stated.filter_map(|license| license.as_str().or(license["type"].as_str())).map(Into::into).collect();
    package.licenses.dedup();
    let needed = ["dependencies", "optionalDependencies", "peerDependencies"].map(|key| manifest[key].as_object());
    let requires = needed.into_iter().flatten().flat_map(|names| names.keys().cloned()).collect();
    Ok(vec![InstalledPackage { files: vec!["./".into()], requires, ..package.into() }.into()])
}
