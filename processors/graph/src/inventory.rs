//! The components of the final tree, from what the analyzers read in each layer.

use crate::files::ImageFiles;
use proofline_image::tree::Origin;
use proofline_schemas::Digest;
use proofline_schemas::graph::Usage;
use proofline_schemas::inventory::*;
use proofline_schemas::layer::{Fact, InstalledPackage};
use proofline_schemas::reach::{Closure, LoadState};
use std::collections::{BTreeMap, BTreeSet, HashMap};

const OS_RELEASE_PATHS: [&str; 2] = ["/etc/os-release", "/usr/lib/os-release"];

pub struct Inventory {
    pub distribution: Option<Distribution>,
    /// Sorted by id.
    pub components: Vec<Component>,
    pub gaps: Vec<Coverage>,
    /// The components that ship each content. A copy of a package's library is still that package's code.
    owners: HashMap<Digest, BTreeSet<String>>,
    /// Components whose files are not recorded, so that nothing can be ruled out for them.
    unlisted: BTreeSet<String>,
    /// Each component with the languages that it holds scripts of.
    scripts: BTreeSet<(String, &'static str)>,
}

/// A package whose metadata is in the final tree.
struct Found<'a> {
    installed: &'a InstalledPackage,
    origin: Origin,
    evidence: Evidence,
}

pub fn collect(files: &ImageFiles) -> Inventory {
    let (mut found, mut lists, mut gaps) = (Vec::new(), HashMap::new(), Vec::new());
    files.tree.walk(&mut |path, origin, file| {
        for (metadata, fact) in
            files.metadata(origin).iter().flat_map(|file| file.facts.iter().map(move |fact| (file, fact)))
        {
            match fact {
                Fact::Installed(installed) => {
                    let sha256 = file.map(|file| file.entry.sha256).unwrap_or_default();
                    let evidence = Evidence { analyzer: metadata.analyzer.clone(), path: path.to_owned(), sha256 };
                    found.push(Found { installed, origin, evidence });
                }
                Fact::OwnedFiles { owner, paths } => drop(lists.insert(owner.as_str(), paths)),
                Fact::Unreadable(why) => {
                    gaps.push(Coverage {
                        kind: CoverageKind::File,
                        name: path.to_owned(),
                        covered: false,
                        detail: why.clone(),
                    });
                }
                Fact::Distribution(_) => {}
            }
        }
    });

    let distribution = distribution(files);
    let (mut components, mut owners, mut unlisted) =
        (BTreeMap::new(), HashMap::<_, BTreeSet<_>>::new(), BTreeSet::new());
    let (mut providers, mut requirements) = (HashMap::new(), Vec::new());
    let (history, mut scripts) = (History::of(files), BTreeSet::new());
    for Found { installed, origin, evidence } in found {
        let package = &installed.package;
        let purl = proofline_advisories::purl(distribution.as_ref(), package);
        let id = purl.clone().unwrap_or_else(|| format!("bin:{}", evidence.sha256.hex()));

        let qualified = format!("{}:{}", package.name, package.architecture.as_deref().unwrap_or_default());
        let list = [qualified.as_str(), &package.name].into_iter().find_map(|owner| lists.get(owner).copied());
        let paths = list.filter(|_| package.ecosystem == Ecosystem::Deb).unwrap_or(&installed.files);
        if paths.is_empty() && package.ecosystem == Ecosystem::Deb {
            unlisted.insert(id.clone());
        }
        for (_, file) in
            paths.iter().filter_map(|path| files.tree.file_unless_link(path)).filter(|(_, file)| file.entry.size > 0)
        {
            owners.entry(file.entry.sha256).or_default().insert(id.clone());
        }
        let languages: BTreeSet<_> =
            paths.iter().filter_map(|path| proofline_binary::language_of_script(path)).collect();
        scripts.extend(languages.into_iter().map(|language| (id.clone(), language)));
        providers.insert((package.ecosystem, &package.name), id.clone());
        for name in &installed.provides {
            providers.entry((package.ecosystem, name)).or_insert_with(|| id.clone());
        }
        requirements.push((id.clone(), installed));

        let component = components.entry(id.clone()).or_insert_with(|| Component {
            id,
            package: package.clone(),
            purl,
            layer: files.layer_digest(history.introducing_layer(origin, package)),
            used_by_entrypoint: false,
            evidence: Vec::new(),
            depends_on: Vec::new(),
        });
        component.evidence.push(evidence);
    }
    for (id, installed) in requirements {
        let needed = installed.requires.iter().filter_map(|name| providers.get(&(installed.package.ecosystem, name)));
        let Some(component) = components.get_mut(&id) else { continue };
        component.depends_on.extend(needed.filter(|needed| **needed != id).cloned());
        component.depends_on.sort();
        component.depends_on.dedup();
    }
    Inventory { distribution, components: components.into_values().collect(), gaps, owners, unlisted, scripts }
}

fn distribution(files: &ImageFiles) -> Option<Distribution> {
    let present = OS_RELEASE_PATHS.iter().filter_map(|path| files.tree.file(path));
    let mut facts = present.flat_map(|(_, file)| files.metadata(file.content)).flat_map(|file| &file.facts);
    facts.find_map(|fact| if let Fact::Distribution(found) = fact { Some(found.clone()) } else { None })
}

/// Every copy of each metadata file, lowest layer first. A package database is rewritten whole by each layer that
/// changes it, so the layer of its last copy says nothing about when a package came.
struct History<'a> {
    files: &'a ImageFiles<'a>,
    copies: HashMap<&'a str, Vec<(u32, BTreeSet<(&'a str, &'a str)>)>>,
}

impl<'a> History<'a> {
    fn of(files: &'a ImageFiles) -> Self {
        let mut copies = HashMap::<_, Vec<_>>::new();
        for (layer, index) in files.layers.iter().zip(0..) {
            for file in &layer.contents.metadata {
                let packages = file.facts.iter().filter_map(|fact| match fact {
                    Fact::Installed(installed) => {
                        Some((installed.package.name.as_str(), installed.package.version.as_str()))
                    }
                    _ => None,
                });
                let Some(entry) = layer.contents.entries.get(file.entry as usize) else { continue };
                copies.entry(&*entry.path).or_default().push((index, packages.collect()));
            }
        }
        Self { files, copies }
    }

    /// The lowest layer from which on every copy of the file lists the package at this version.
    fn introducing_layer(&self, origin: Origin, package: &Package) -> u32 {
        let entry = self.files.layers[origin.layer as usize].contents.entries.get(origin.entry as usize);
        let copies = entry.and_then(|entry| self.copies.get(&*entry.path)).into_iter().flatten().rev();
        let earlier = copies.skip_while(|(layer, _)| *layer >= origin.layer);
        let listing =
            earlier.take_while(|(_, packages)| packages.contains(&(package.name.as_str(), package.version.as_str())));
        listing.last().map_or(origin.layer, |(layer, _)| *layer)
    }
}

impl Inventory {
    /// The components that own a file of the closure, or may.
    pub fn usage(&self, closure: &Closure) -> BTreeMap<String, Usage> {
        let maybe = || Usage { state: LoadState::MaybeLoaded, files: Vec::new(), interpreter: None };
        let mut usage: BTreeMap<_, _> = self.unlisted.iter().map(|id| (id.clone(), maybe())).collect();
        for file in &closure.files {
            for owner in self.owners.get(&file.sha256).into_iter().flatten() {
                let used = usage.entry(owner.clone()).or_insert_with(maybe);
                used.state = used.state.max(file.state);
                used.files.push(file.path.clone());
            }
            let language = proofline_binary::language_of_runtime(&file.path);
            for (id, _) in self.scripts.iter().filter(|(_, own)| Some(*own) == language) {
                usage.entry(id.clone()).or_insert_with(maybe).interpreter.get_or_insert_with(|| file.path.clone());
            }
        }
        usage
    }
}
