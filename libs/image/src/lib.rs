//! Images, their layers, and the file tree that the layers make. Nothing is ever unpacked under its own path.

mod archive;
mod cache;
mod compression;
mod daemon;
mod error;
pub mod limits;
pub mod manifest;
mod reference;
pub mod registry;
mod root_directory;
mod saved;
mod sbom;
mod sparse;
mod store;
pub mod testing;
pub mod tree;
mod unpack;

pub use cache::Content;
pub use compression::inflate;
pub use error::ImageError;
pub use reference::{acquire, parse_reference};
pub use store::LayerStore;
pub use unpack::{Unpacked, executable_format};

use proofline_schemas::Digest;
use proofline_schemas::events::{ImageSource, LayerRef, SourceKind};
use proofline_schemas::graph::ImagePlan;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// The size of the buffers that layers and archives are copied through.
const COPY_BUFFER_BYTES: usize = 256 << 10;

/// An image pinned to its digests, and where its layers are.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Image {
    pub digest: Digest,
    pub plan: ImagePlan,
    /// Each layer of the plan, once.
    pub layers: Vec<LayerRef>,
}

impl Image {
    pub fn open(source: &ImageSource, platform: Option<&str>, store: &LayerStore) -> Result<Self, ImageError> {
        let path = Path::new(&source.location);
        match source.kind {
            SourceKind::Saved => saved::open(path, source.tag.as_deref(), platform, store),
            SourceKind::RootDirectory => root_directory::open(path, store),
            SourceKind::Uploaded => {
                Ok(store.blobs().get_json(source.location.parse().map_err(ImageError::invalid)?)?)
            }
            SourceKind::Registry => {
                let name = source.location.parse()?;
                store.remote(&name)?.image(&name.version, platform)
            }
            SourceKind::Sbom => sbom::open(path),
        }
    }

    /// Copies the image to the blob store, for workers that cannot see this machine's disk.
    pub fn upload(mut self, store: &LayerStore) -> Result<ImageSource, ImageError> {
        self.layers = self.layers.iter().map(|layer| store.upload(layer)).collect::<Result<_, _>>()?;
        Ok(ImageSource { kind: SourceKind::Uploaded, location: store.blobs().put_json(&self)?.to_string(), tag: None })
    }
}

#[cfg(test)]
mod tests;
