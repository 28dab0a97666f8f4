//! One walk of the final tree, which gathers the facts of the files that are still in it.

use crate::files::ImageFiles;
use proofline_image::tree::Origin;
use proofline_schemas::Digest;
use proofline_schemas::inventory::{Coverage, CoverageKind, Distribution, Ecosystem, Package};
use proofline_schemas::layer::{Fact, FileEntry, InstalledPackage};
use std::collections::{BTreeMap, HashMap};

const OS_RELEASE_PATHS: [&str; 2] = ["/etc/os-release", "/usr/lib/os-release"];

/// A package, and the file that describes it.
pub struct Found<'a> {
    pub installed: &'a InstalledPackage,
    pub analyzer: &'a str,
    pub path: String,
    pub file: &'a FileEntry,
    pub origin: Origin,
}

impl<'a> Found<'a> {
    pub fn package(&self) -> &'a Package {
        &self.installed.package
    }

    pub fn directory(&self) -> &str {
        parent(&self.path)
    }
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub struct Binary<'a> {
    pub sha256: Digest,
    pub layer: u32,
    pub build_id: Option<&'a str>,
}

pub struct Survey<'a> {
    files: &'a ImageFiles<'a>,
    pub packages: Vec<Found<'a>>,
    /// By path.
    pub binaries: BTreeMap<String, Binary<'a>>,
    pub gaps: Vec<Coverage>,
    dpkg_lists: HashMap<&'a str, &'a [String]>,
    /// By directory.
    sibling_lists: HashMap<String, Vec<&'a String>>,
}

impl<'a> Survey<'a> {
    pub fn of(files: &'a ImageFiles<'a>) -> Self {
        let (packages, binaries, gaps, dpkg_lists, sibling_lists) = Default::default();
        let mut survey = Self { files, packages, binaries, gaps, dpkg_lists, sibling_lists };
        files.tree.walk(&mut |path, content, file| {
            // A hard link has the facts of its content, and those that only its own name called for.
            let link = file
                .map(|file| Origin { layer: file.introduced_by, entry: file.entry_index })
                .filter(|link| *link != content);
            for origin in [content].into_iter().chain(link) {
                for metadata in files.metadata(origin) {
                    metadata.facts.iter().for_each(|fact| {
                        survey.note(fact, &metadata.analyzer, path, origin, file.map(|file| file.entry))
                    });
                }
            }
        });
        survey
    }

    fn note(&mut self, fact: &'a Fact, analyzer: &'a str, path: &str, origin: Origin, file: Option<&'a FileEntry>) {
        match (fact, file) {
            (Fact::Installed(installed), Some(file)) => {
                self.packages.push(Found { installed, analyzer, path: path.into(), file, origin })
            }
            (Fact::Binary(build_id), Some(file)) => {
                self.binaries.insert(
                    path.into(),
                    Binary { sha256: file.sha256, layer: origin.layer, build_id: build_id.as_deref() },
                );
            }
            (Fact::OwnedFiles { owner, paths }, _) => drop(self.dpkg_lists.insert(owner, paths)),
            (Fact::SiblingFiles(paths), _) => self.sibling_lists.entry(parent(path).into()).or_default().extend(paths),
            (Fact::Unreadable(why), _) => {
                self.gaps.push(Coverage {
                    kind: CoverageKind::File,
                    name: path.into(),
                    covered: false,
                    detail: why.clone(),
                });
            }
            _ => {}
        }
    }

    fn facts_at(&self, path: &str) -> impl Iterator<Item = &'a Fact> + use<'a> {
        let metadata = self.files.tree.file(path).map(|(_, file)| self.files.metadata(file.content));
        metadata.unwrap_or_default().iter().flat_map(|file| &file.facts)
    }

    pub fn distribution(&self) -> Option<Distribution> {
        let mut facts = OS_RELEASE_PATHS.iter().flat_map(|path| self.facts_at(path));
        facts.find_map(|fact| if let Fact::Distribution(found) = fact { Some(found.clone()) } else { None })
    }

    pub fn licenses(&self, package: &Package) -> Vec<String> {
        let stated = |fact: &Fact| if let Fact::Licenses(names) = fact { Some(names.clone()) } else { None };
        let copyright =
            (package.ecosystem == Ecosystem::Deb).then(|| format!("/usr/share/doc/{}/copyright", package.name));
        copyright.and_then(|path| self.facts_at(&path).find_map(stated)).unwrap_or_else(|| package.licenses.clone())
    }

    pub fn build_id(&self, found: &Found) -> Option<String> {
        self.binaries.get(&found.path)?.build_id.map(Into::into)
    }

    fn dpkg_list(&self, package: &Package) -> Option<&'a [String]> {
        let qualified = format!("{}:{}", package.name, package.architecture.as_deref().unwrap_or_default());
        let list =
            [qualified.as_str(), &package.name].into_iter().find_map(|owner| self.dpkg_lists.get(owner).copied());
        list.filter(|_| package.ecosystem == Ecosystem::Deb)
    }

    pub fn has_file_list(&self, found: &Found) -> bool {
        self.dpkg_list(found.package()).is_some()
    }

    /// The real paths of a package's regular files.
    pub fn files_of(&self, found: &Found<'a>) -> Vec<(String, &'a FileEntry)> {
        if found.installed.embedded {
            return vec![(found.path.clone(), found.file)];
        }
        let (tree, mut owned) = (&self.files.tree, Vec::new());
        let siblings = self.sibling_lists.get(found.directory()).into_iter().flatten().copied();
        for listed in self.dpkg_list(found.package()).unwrap_or(&found.installed.files).iter().chain(siblings) {
            let joined = (!listed.starts_with('/')).then(|| format!("{}/{listed}", found.directory()));
            let path = joined.as_ref().unwrap_or(listed);
            if path.ends_with('/') && !found.package().ecosystem.is_operating_system() {
                let mut keep = |path: &str, _, file: Option<proofline_image::tree::TreeFile<'a>>| {
                    owned.extend(file.map(|file| (path.to_owned(), file.entry)))
                };
                tree.walk_below(path, &|name| name != "node_modules", &mut keep);
            } else {
                owned.extend(tree.file_unless_link(path).map(|(path, file)| (path, file.entry)));
            }
        }
        owned
    }
}
