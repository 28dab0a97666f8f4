//! One walk of the final tree, which gathers the facts of the files that are still in it.

use crate::files::ImageFiles;
use proofline_image::tree::{Origin, TreeFile};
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

pub struct OwnedFile<'a> {
    /// The real path, with no symlink in it.
    pub path: String,
    pub entry: &'a FileEntry,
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
        let mut survey = Self {
            files,
            packages: Vec::new(),
            binaries: BTreeMap::new(),
            gaps: Vec::new(),
            dpkg_lists: HashMap::new(),
            sibling_lists: HashMap::new(),
        };
        files.tree.walk(&mut |path, content, file| {
            survey.note_entry(path, content, file.map(|file| file.entry));
            // A hard link has the facts of its content, and those that only its own name called for.
            if let Some(file) = file {
                let link = Origin { layer: file.introduced_by, entry: file.entry_index };
                if link != content {
                    survey.note_entry(path, link, Some(file.entry));
                }
            }
        });
        survey
    }

    fn note_entry(&mut self, path: &str, origin: Origin, file: Option<&'a FileEntry>) {
        for metadata in self.files.metadata(origin) {
            for fact in &metadata.facts {
                self.note(fact, &metadata.analyzer, path, origin, file);
            }
        }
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
            (Fact::OwnedFiles { owner, paths }, _) => {
                self.dpkg_lists.insert(owner, paths);
            }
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

    /// A Debian package states its licences in its copyright file, and not in the database.
    pub fn licenses(&self, package: &Package) -> Vec<String> {
        if package.ecosystem == Ecosystem::Deb {
            for fact in self.facts_at(&format!("/usr/share/doc/{}/copyright", package.name)) {
                if let Fact::Licenses(names) = fact {
                    return names.clone();
                }
            }
        }
        package.licenses.clone()
    }

    pub fn build_id(&self, found: &Found) -> Option<String> {
        self.binaries.get(&found.path)?.build_id.map(Into::into)
    }

    fn dpkg_list(&self, package: &Package) -> Option<&'a [String]> {
        if package.ecosystem != Ecosystem::Deb {
            return None;
        }
        let qualified = format!("{}:{}", package.name, package.architecture.as_deref().unwrap_or_default());
        self.dpkg_lists.get(qualified.as_str()).or_else(|| self.dpkg_lists.get(package.name.as_str())).copied()
    }

    /// Whether all of a package's files are recorded, so that an empty list means that it has none.
    pub fn has_file_list(&self, found: &Found) -> bool {
        match found.package().ecosystem {
            Ecosystem::Apk | Ecosystem::Rpm => !found.path.contains("manifest"),
            _ => self.dpkg_list(found.package()).is_some(),
        }
    }

    /// A package's regular files.
    pub fn files_of(&self, found: &Found<'a>) -> Vec<OwnedFile<'a>> {
        if found.installed.embedded {
            return vec![OwnedFile { path: found.path.clone(), entry: found.file }];
        }
        let tree = &self.files.tree;
        let own_list = self.dpkg_list(found.package()).unwrap_or(&found.installed.files);
        let sibling_lists = self.sibling_lists.get(found.directory()).into_iter().flatten().copied();
        let mut owned = Vec::new();
        for listed in own_list.iter().chain(sibling_lists) {
            let path = if listed.starts_with('/') { listed } else { &format!("{}/{listed}", found.directory()) };
            if path.ends_with('/') && !found.package().ecosystem.is_operating_system() {
                let mut keep = |path: &str, _, file: Option<TreeFile<'a>>| {
                    if let Some(file) = file {
                        owned.push(OwnedFile { path: path.to_owned(), entry: file.entry });
                    }
                };
                tree.walk_below(path, &|name| name != "node_modules", &mut keep);
            } else if let Some((path, file)) = tree.file_unless_link(path) {
                owned.push(OwnedFile { path, entry: file.entry });
            }
        }
        owned
    }
}
