//! The components of the final tree, from what the analyzers read in each layer.

mod declared;
mod dependencies;
mod history;
mod owners;
mod survey;
#[cfg(test)]
mod tests;

use crate::files::ImageFiles;
use dependencies::Placed;
use history::History;
use owners::Owners;
use proofline_entry::{language_of_runtime, language_of_script};
use proofline_schemas::Digest;
use proofline_schemas::graph::Usage;
use proofline_schemas::inventory::*;
use proofline_schemas::reach::{Closure, LoadState};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use survey::{Binary, Found, OwnedFile, Survey};

/// The language of an ecosystem's packages, which holds even for one that lists no script of its own.
fn language_of_ecosystem(ecosystem: Ecosystem) -> Option<&'static str> {
    let typical_script = match ecosystem {
        Ecosystem::PyPi => "a.py",
        Ecosystem::Npm => "a.js",
        Ecosystem::Maven => "a.jar",
        Ecosystem::Gem => "a.rb",
        Ecosystem::NuGet => "a.dll",
        _ => return None,
    };
    language_of_script(typical_script)
}

#[derive(Default)]
pub struct Inventory {
    pub distribution: Option<Distribution>,
    /// By id.
    pub components: BTreeMap<String, Component>,
    pub gaps: Vec<Coverage>,
    owners: Owners,
    /// Components whose files are not recorded, so that nothing can be ruled out for them.
    unlisted: BTreeSet<String>,
    /// The languages that each component holds scripts of.
    script_languages: BTreeMap<String, BTreeSet<&'static str>>,
}

pub fn collect(files: &ImageFiles, declared: &[DeclaredInventory]) -> Inventory {
    let mut survey = Survey::of(files);
    let mut inventory = Inventory {
        distribution: survey.distribution(),
        gaps: std::mem::take(&mut survey.gaps),
        ..Inventory::default()
    };
    // The system's packages come first, because they may own the others.
    survey.packages.sort_by_key(|found| !found.package().ecosystem.is_operating_system());
    let history = History::of(files);
    // The component that owns each file of the system's packages.
    let mut system_files: HashMap<String, String> = HashMap::new();
    let mut placed = Vec::new();
    for found in &survey.packages {
        let package = found.package();
        let owned = survey.files_of(found);
        let purl = proofline_advisories::purl(inventory.distribution.as_ref(), package);
        let owner = system_files.get(&found.path).cloned();
        let was_not_shipped = found.installed.needs_a_file && owned.is_empty();
        // A jar with no coordinates adds nothing to the name of the package that installed it.
        let adds_nothing = purl.is_none() && owner.is_some();
        if was_not_shipped || adds_nothing {
            continue;
        }
        let evidence = found.evidence();
        let id = purl.clone().unwrap_or_else(|| binary_id(evidence.sha256));
        if owned.is_empty() && !survey.has_file_list(found) {
            inventory.unlisted.insert(id.clone());
        }
        inventory.add_files(&id, &owned);
        if package.ecosystem.is_operating_system() {
            system_files.extend(owned.into_iter().map(|file| (file.path, id.clone())));
        }
        let component = inventory.components.entry(id.clone()).or_insert_with(|| {
            let layer = files.layer_digest(history.introducing_layer(found.origin, package));
            let package = Package { licenses: survey.licenses(package), ..package.clone() };
            Component { owned_by: owner.clone(), ..Component::new(id.clone(), package, purl, layer) }
        });
        // A component has an owner only if every copy of it has one.
        if owner.is_none() {
            component.owned_by = None;
        }
        if component.build_id.is_none() {
            component.build_id = survey.build_id(found);
        }
        component.evidence.push(evidence);
        placed.push(Placed { found, id });
    }
    dependencies::link(files, &placed, &system_files, &mut inventory.components);
    inventory.add_unowned(files, &survey.binaries);
    for sbom in declared {
        inventory.apply(sbom);
    }
    inventory
}

fn binary_id(sha256: Digest) -> String {
    format!("bin:{}", sha256.hex())
}

impl Found<'_> {
    fn evidence(&self) -> Evidence {
        let (member, sha256) = match &self.installed.member {
            Some((name, hash)) => (Some(name.clone()), *hash),
            None => (None, self.file.sha256),
        };
        Evidence { analyzer: self.analyzer.into(), path: self.path.clone(), sha256, member }
    }
}

impl Inventory {
    fn add_files(&mut self, id: &str, files: &[OwnedFile]) {
        let languages: BTreeSet<_> = files.iter().filter_map(|file| language_of_script(&file.path)).collect();
        if !languages.is_empty() {
            self.script_languages.entry(id.to_owned()).or_default().extend(languages);
        }
        self.owners.add(id, files.iter().filter(|file| file.entry.size > 0).map(|file| file.entry.sha256));
    }

    fn has_scripts_in(&self, component: &Component, language: &str) -> bool {
        language_of_ecosystem(component.package.ecosystem) == Some(language)
            || self.script_languages.get(&component.id).is_some_and(|languages| languages.contains(language))
    }

    /// Makes a component of each binary that no package owns.
    fn add_unowned(&mut self, files: &ImageFiles, binaries: &BTreeMap<String, Binary>) {
        let unowned: Vec<_> =
            binaries.iter().filter(|(_, binary)| self.owners.of(binary.sha256).next().is_none()).collect();
        for (path, &Binary { sha256, layer, build_id }) in unowned {
            let id = binary_id(sha256);
            self.owners.add(&id, [sha256]);
            let component = self.components.entry(id.clone()).or_insert_with(|| {
                let package = Package::new(Ecosystem::Generic, path.rsplit('/').next().unwrap_or(path), "");
                Component {
                    build_id: build_id.map(Into::into),
                    ..Component::new(id, package, None, files.layer_digest(layer))
                }
            });
            component.evidence.push(Evidence { analyzer: "binary".into(), path: path.clone(), sha256, member: None });
        }
    }

    /// The components that own a file of the closure, or may. Each is marked as used, and so is each that a runtime in
    /// the closure could import.
    pub fn mark_usage(&mut self, closure: &Closure) -> BTreeMap<String, Usage> {
        let maybe = || Usage { state: LoadState::MaybeLoaded, files: Vec::new(), interpreter: None };
        let mut usage = BTreeMap::new();
        for file in &closure.files {
            for owner in self.owners.of(file.sha256).filter(|id| self.components.contains_key(*id)) {
                let used = usage.entry(owner.to_owned()).or_insert_with(maybe);
                used.state = used.state.max(file.state);
                used.files.push(file.path.clone());
            }
            let Some(language) = language_of_runtime(&file.path) else { continue };
            for component in self.components.values().filter(|component| self.has_scripts_in(component, language)) {
                let used = usage.entry(component.id.clone()).or_insert_with(maybe);
                used.interpreter.get_or_insert_with(|| file.path.clone());
            }
        }
        for (id, component) in &mut self.components {
            // The system's package knows the files that this one's metadata leaves out.
            let may_be_loaded = component
                .owned_by
                .as_ref()
                .is_none_or(|owner| usage.contains_key(owner) || self.unlisted.contains(owner));
            if self.unlisted.contains(id) && may_be_loaded {
                usage.entry(id.clone()).or_insert_with(maybe);
            }
            component.used_by_entrypoint = usage.contains_key(id);
        }
        usage
    }
}
