//! Resolves the names that packages need, each as its own package system would.

use super::survey::{Found, parent};
use crate::files::ImageFiles;
use proofline_schemas::inventory::{Component, Ecosystem};
use std::collections::{BTreeMap, HashMap};

/// Where a package looks first: in its own file, or in the directory that it was installed to.
fn scope<'a>(found: &'a Found) -> &'a str {
    match found.package().ecosystem {
        Ecosystem::PyPi => parent(found.directory()),
        Ecosystem::Gem => found.directory(),
        _ => &found.path,
    }
}

pub fn link(
    files: &ImageFiles,
    placed: &[(&Found, String)],
    system_files: &HashMap<String, String>,
    components: &mut BTreeMap<String, Component>,
) {
    let (mut providers, mut by_path) = (HashMap::new(), HashMap::new());
    // A real name wins over a provided one.
    let real = placed.iter().map(|(found, id)| (found, &found.package().name, id));
    let provided =
        placed.iter().flat_map(|(found, id)| found.installed.provides.iter().map(move |name| (found, name, id)));
    for (found, name, id) in real.chain(provided) {
        for scope in [Some(scope(found)), None] {
            providers.entry((found.package().ecosystem, scope, name)).or_insert(id);
        }
        by_path.insert(found.path.as_str(), id);
    }
    for (found, id) in placed {
        let ecosystem = found.package().ecosystem;
        let in_scope = |scope, name| providers.get(&(ecosystem, scope, name)).copied();
        let needed = found.installed.requires.iter().filter_map(|name| match ecosystem {
            Ecosystem::Npm => {
                let mut above =
                    std::iter::successors(Some(found.directory()), |path| (!path.is_empty()).then(|| parent(path)));
                let at = |path: String| by_path.get(files.tree.file(&path)?.0.as_str()).copied();
                above.find_map(|directory| {
                    at(format!("{directory}/node_modules/{name}/package.json"))
                        .or_else(|| at(format!("{directory}/nodejs/{name}/package.json")))
                })
            }
            Ecosystem::Go | Ecosystem::Cargo | Ecosystem::Maven | Ecosystem::NuGet => {
                in_scope(Some(scope(found)), name)
            }
            _ => in_scope(Some(scope(found)), name)
                .or_else(|| in_scope(None, name))
                .or_else(|| system_files.get(&files.tree.file(Some(name).filter(|name| name.starts_with('/'))?)?.0)),
        });
        let Some(component) = components.get_mut(id) else { continue };
        component.depends_on.extend(needed.filter(|needed| *needed != id).cloned());
        component.depends_on.sort();
        component.depends_on.dedup();
    }
}
