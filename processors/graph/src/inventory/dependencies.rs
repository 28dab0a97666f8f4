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

/// A package that was found, with the id of its component.
pub struct Placed<'a> {
    pub found: &'a Found<'a>,
    pub id: String,
}

#[derive(PartialEq, Eq, Hash)]
struct ProvidedName<'a> {
    ecosystem: Ecosystem,
    /// `None` for anywhere in the image.
    scope: Option<&'a str>,
    name: &'a str,
}

struct Resolver<'a> {
    files: &'a ImageFiles<'a>,
    /// The values of these three are the ids of components.
    by_name: HashMap<ProvidedName<'a>, &'a String>,
    by_metadata_path: HashMap<&'a str, &'a String>,
    system_files: &'a HashMap<String, String>,
}

impl<'a> Resolver<'a> {
    fn add(&mut self, package: &'a Placed, name: &'a str) {
        let ecosystem = package.found.package().ecosystem;
        for scope in [Some(scope(package.found)), None] {
            self.by_name.entry(ProvidedName { ecosystem, scope, name }).or_insert(&package.id);
        }
        self.by_metadata_path.insert(&package.found.path, &package.id);
    }

    fn resolve(&self, needer: &Found, name: &str) -> Option<&'a String> {
        let ecosystem = needer.package().ecosystem;
        let in_scope = |scope| self.by_name.get(&ProvidedName { ecosystem, scope, name }).copied();
        match ecosystem {
            Ecosystem::Npm => self.node_package(needer.directory(), name),
            Ecosystem::Go | Ecosystem::Cargo | Ecosystem::Maven | Ecosystem::NuGet => in_scope(Some(scope(needer))),
            _ => in_scope(Some(scope(needer))).or_else(|| in_scope(None)).or_else(|| self.owner_of_file(name)),
        }
    }

    /// Node looks in each directory from the package's own up to the root.
    fn node_package(&self, mut directory: &str, name: &str) -> Option<&'a String> {
        loop {
            for folder in ["node_modules", "nodejs"] {
                if let Some((path, _)) = self.files.tree.file(&format!("{directory}/{folder}/{name}/package.json"))
                    && let Some(id) = self.by_metadata_path.get(path.as_str())
                {
                    return Some(id);
                }
            }
            if directory.is_empty() {
                return None;
            }
            directory = parent(directory);
        }
    }

    /// A system package may need a file, such as `/bin/sh`, in place of a package.
    fn owner_of_file(&self, name: &str) -> Option<&'a String> {
        if !name.starts_with('/') {
            return None;
        }
        let (real_path, _) = self.files.tree.file(name)?;
        self.system_files.get(&real_path)
    }
}

pub fn link(
    files: &ImageFiles,
    packages: &[Placed],
    system_files: &HashMap<String, String>,
    components: &mut BTreeMap<String, Component>,
) {
    let mut resolver = Resolver { files, by_name: HashMap::new(), by_metadata_path: HashMap::new(), system_files };
    // A real name wins over a provided one, so the real ones go first.
    for package in packages {
        resolver.add(package, &package.found.package().name);
    }
    for package in packages {
        for name in &package.found.installed.provides {
            resolver.add(package, name);
        }
    }
    for Placed { found, id } in packages {
        let Some(component) = components.get_mut(id) else { continue };
        let needed = found.installed.requires.iter().filter_map(|name| resolver.resolve(found, name));
        component.depends_on.extend(needed.filter(|needed| *needed != id).cloned());
        component.depends_on.sort();
        component.depends_on.dedup();
    }
}
