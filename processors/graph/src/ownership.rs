//! Which components own some files, from a finished scan's records alone.

use proofline_blobs::{BlobError, Blobs};
use proofline_image::tree::Tree;
use proofline_schemas::Digest;
use proofline_schemas::evidence::RuntimeMap;
use proofline_schemas::graph::AssembledImage;
use proofline_schemas::layer::{Fact, LayerContents};
use std::collections::{BTreeSet, HashMap};

pub struct Ownership {
    /// Each path's real name in the image, with its owners. A path that the image lacks keeps its name.
    pub owners: RuntimeMap,
    /// The paths that the image lacks.
    pub foreign: Vec<String>,
}

/// A path may start with the place where the image was mounted.
pub fn owners(blobs: &Blobs, image: &AssembledImage, paths: &BTreeSet<String>) -> Result<Ownership, BlobError> {
    let layers: Vec<LayerContents> =
        image.layers.iter().map(|layer| blobs.get_json(layer.contents)).collect::<Result<_, _>>()?;
    let mut tree = Tree::default();
    for (layer, stored) in layers.iter().zip(&image.layers) {
        tree.apply(&layer.entries)
            .map_err(|error| BlobError::Malformed { hash: stored.contents, cause: error.to_string() })?;
    }
    let names = package_names_by_content(&layers, &tree);
    let mut map = RuntimeMap::new();
    let mut foreign = Vec::new();
    for path in paths {
        let Some((real, file)) = path.match_indices('/').find_map(|(at, _)| tree.file(&path[at..])) else {
            map.insert(path.clone(), BTreeSet::new());
            foreign.push(path.clone());
            continue;
        };
        let content = file.entry.sha256;
        let mut owning = BTreeSet::new();
        for component in &image.components {
            let lists_it = names.get(&content).is_some_and(|names| names.contains(component.package.name.as_str()));
            let was_found_in_it =
                component.evidence.iter().any(|evidence| evidence.sha256 == content || evidence.path == real);
            if lists_it || was_found_in_it {
                owning.insert(component.id.clone());
            }
        }
        map.insert(real, owning);
    }
    Ok(Ownership { owners: map, foreign })
}

/// The names of the packages that list each file, by the file's hash.
fn package_names_by_content<'a>(layers: &'a [LayerContents], tree: &Tree) -> HashMap<Digest, BTreeSet<&'a str>> {
    let mut names: HashMap<Digest, BTreeSet<&str>> = HashMap::new();
    for fact in layers.iter().flat_map(|layer| &layer.metadata).flat_map(|file| &file.facts) {
        let (name, paths) = match fact {
            Fact::Installed(installed) => (installed.package.name.as_str(), &installed.files),
            // dpkg may add the architecture to the owner's name, after a colon.
            Fact::OwnedFiles { owner, paths } => (owner.split(':').next().unwrap_or(owner), paths),
            _ => continue,
        };
        for path in paths.iter().filter(|path| path.starts_with('/')) {
            if let Some((_, file)) = tree.file_unless_link(path) {
                names.entry(file.entry.sha256).or_default().insert(name);
            }
        }
    }
    names
}
