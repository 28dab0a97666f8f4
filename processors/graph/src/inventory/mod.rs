//! The components of the final tree, from what the analyzers read in each layer.

mod declared;
mod dependencies;
mod history;
mod owners;
mod survey;
#[cfg(test)]
mod tests;

use crate::files::ImageFiles;
use history::History;
use owners::Owners;
use proofline_native::{language_of_runtime, language_of_script};
use proofline_schemas::Digest;
use proofline_schemas::graph::Usage;
use proofline_schemas::inventory::*;
use proofline_schemas::reach::{Closure, LoadState};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use survey::{Binary, Found, Survey};

/// A script of each ecosystem, for packages that list none of their own.
const TYPICAL_SCRIPTS: &[(Ecosystem, &str)] = &[
    (Ecosystem::PyPi, "a.py"),
    (Ecosystem::Npm, "a.js"),
    (Ecosystem::Maven, "a.jar"),
    (Ecosystem::Gem, "a.rb"),
    (Ecosystem::NuGet, "a.dll"),
];

#[derive(Default)]
pub struct Inventory {
    pub distribution: Option<Distribution>,
    /// By id.
    pub components: BTreeMap<String, Component>,
    pub gaps: Vec<Coverage>,
    owners: Owners,
    /// Components whose files are not recorded, so that nothing can be ruled out for them.
    unlisted: BTreeSet<String>,
    /// Each component with the languages that it holds scripts of.
    scripts: BTreeSet<(String, &'static str)>,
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
    let (history, mut system_files, mut placed) = (History::of(files), HashMap::new(), Vec::new());
    for found in &survey.packages {
        let (package, owned) = (found.package(), survey.files_of(found));
        let (purl, owner) = (
            proofline_advisories::purl(inventory.distribution.as_ref(), package),
            system_files.get(&found.path).cloned(),
        );
        // A jar with no coordinates adds nothing to the name of the package that installed it.
        if (found.installed.needs_a_file && owned.is_empty()) || (purl.is_none() && owner.is_some()) {
            continue;
        }
        let evidence = found.evidence();
        let id = purl.clone().unwrap_or_else(|| binary_id(evidence.sha256));
        // An apk or rpm record that lists no file has none.
        let is_complete =
            matches!(package.ecosystem, Ecosystem::Apk | Ecosystem::Rpm) && !found.path.contains("manifest");
        if owned.is_empty() && !is_complete && !survey.has_file_list(found) {
            inventory.unlisted.insert(id.clone());
        }
        let languages: BTreeSet<_> = owned.iter().filter_map(|(path, _)| language_of_script(path)).collect();
        inventory.scripts.extend(languages.into_iter().map(|language| (id.clone(), language)));
        inventory.owners.add(&id, owned.iter().filter(|(_, file)| file.size > 0).map(|(_, file)| file.sha256));
        if package.ecosystem.is_operating_system() {
            system_files.extend(owned.into_iter().map(|(path, _)| (path, id.clone())));
        }
        let component = inventory.components.entry(id.clone()).or_insert_with(|| {
            let layer = files.layer_digest(history.introducing_layer(found.origin, package));
            let package = Package { licenses: survey.licenses(package), ..package.clone() };
            Component { owned_by: owner.clone(), ..Component::new(id.clone(), package, purl, layer) }
        });
        component.owned_by.take_if(|_| owner.is_none());
        component.build_id = component.build_id.take().or_else(|| survey.build_id(found));
        component.evidence.push(evidence);
        placed.push((found, id));
    }
    dependencies::link(files, &placed, &system_files, &mut inventory.components);
    inventory.add_unowned(files, &survey.binaries);
    declared.iter().for_each(|sbom| inventory.apply(sbom));
    inventory
}

fn binary_id(sha256: Digest) -> String {
    format!("bin:{}", sha256.hex())
}

impl Found<'_> {
    fn evidence(&self) -> Evidence {
        let (member, sha256) =
            self.installed.member.clone().map_or((None, self.file.sha256), |(name, hash)| (Some(name), hash));
        Evidence { analyzer: self.analyzer.into(), path: self.path.clone(), sha256, member }
    }
}

impl Inventory {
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
            let is_written_in = |component: &&Component| {
                let typical = TYPICAL_SCRIPTS.iter().find(|(ecosystem, _)| *ecosystem == component.package.ecosystem);
                typical.and_then(|(_, script)| language_of_script(script)) == Some(language)
                    || self.scripts.contains(&(component.id.clone(), language))
            };
            for component in self.components.values().filter(is_written_in) {
                usage
                    .entry(component.id.clone())
                    .or_insert_with(maybe)
                    .interpreter
                    .get_or_insert_with(|| file.path.clone());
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
