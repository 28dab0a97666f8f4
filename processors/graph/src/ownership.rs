//! Which components own some files, from a finished scan's records alone.

use proofline_blobs::{BlobError, Blobs};
use proofline_image::tree::Tree;
use proofline_schemas::evidence::RuntimeMap;
use proofline_schemas::graph::ImageGraph;
use proofline_schemas::layer::{Fact, LayerContents};
use std::collections::{BTreeSet, HashMap};

/// Gives each path's real name in the image, with its owners. A path may start with the place where the image was
/// mounted. One that the image lacks keeps its name and is listed a second time.
pub fn owners(
    blobs: &Blobs,
    graph: &ImageGraph,
    paths: &BTreeSet<String>,
) -> Result<(RuntimeMap, Vec<String>), BlobError> {
    let layers: Vec<LayerContents> =
        graph.layers.iter().map(|layer| blobs.get_json(layer.contents)).collect::<Result<_, _>>()?;
    let mut tree = Tree::default();
    for (layer, stored) in layers.iter().zip(&graph.layers) {
        tree.apply(&layer.entries)
            .map_err(|error| BlobError::Malformed { hash: stored.contents, cause: error.to_string() })?;
    }
    let mut names = HashMap::<_, BTreeSet<&str>>::new();
    for fact in layers.iter().flat_map(|layer| &layer.metadata).flat_map(|file| &file.facts) {
        let (name, files) = match fact {
            Fact::Installed(installed) => (installed.package.name.as_str(), &installed.files),
            Fact::OwnedFiles { owner, paths } => (owner.split(':').next().unwrap_or(owner), paths),
            _ => continue,
        };
        for (_, file) in
            files.iter().filter(|path| path.starts_with('/')).filter_map(|path| tree.file_unless_link(path))
        {
            names.entry(file.entry.sha256).or_default().insert(name);
        }
    }
    let (mut map, mut foreign) = (RuntimeMap::new(), Vec::new());
    for path in paths {
        let Some((real, file)) = path.match_indices('/').find_map(|(at, _)| tree.file(&path[at..])) else {
            map.insert(path.clone(), BTreeSet::new());
            foreign.push(path.clone());
            continue;
        };
        let owning = graph.components.iter().filter(|component| {
            names.get(&file.entry.sha256).is_some_and(|names| names.contains(component.package.name.as_str()))
                || component
                    .evidence
                    .iter()
                    .any(|evidence| evidence.sha256 == file.entry.sha256 || evidence.path == real)
        });
        let owning = owning.map(|component| component.id.clone()).collect();
        map.insert(real, owning);
    }
    Ok((map, foreign))
}
