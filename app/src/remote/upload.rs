//! Sends an image on this machine to a server, which reads and checks it for itself.

use super::Client;
use crate::output::progress;
use crate::serve::api::{Upload, UploadKind};
use anyhow::{Context, Result, bail};
use proofline_blobs::Blobs;
use proofline_image::manifest::{self, Descriptor};
use proofline_image::{Image, LayerStore, acquire};
use proofline_schemas::events::SourceKind;
use proofline_schemas::{Digest, RequestId};
use serde::Deserialize;
use serde_json::json;
use std::path::Path;

impl Client {
    pub fn upload(&self, path: &Path) -> Result<RequestId> {
        let _bar = progress::bar("uploading to the server");
        Ok(self.post(&["uploads"]).file(path)?.json::<Upload>()?.upload_id)
    }

    /// `None` for an image in a registry, which the server pulls.
    pub(super) fn upload_image(&self, image: &str, platform: Option<&str>) -> Result<Option<Upload>> {
        let scratch = tempfile::tempdir()?;
        let store = LayerStore::new(
            Blobs::in_directory(&scratch.path().join("blobs")),
            &scratch.path().join("cache"),
            u64::MAX,
        );
        let source = acquire(image, &store)?;
        let (path, packed) = (Path::new(&source.location), scratch.path().join("image.tar"));
        let (file, kind, tag) = match source.kind {
            SourceKind::Registry => return Ok(None),
            SourceKind::Sbom => (path, UploadKind::Sbom, None),
            SourceKind::Saved if path.is_file() => (path, UploadKind::Archive, source.tag.clone()),
            SourceKind::Saved if path.join("index.json").is_file() => {
                pack(path, &Image::open(&source, platform, &store)?, &packed)
                    .with_context(|| format!("cannot pack {image}"))?;
                (&*packed, UploadKind::Archive, None)
            }
            _ => bail!(
                "--server takes an image in a registry, an OCI layout, an archive or an SBOM; scan {image} with no --server"
            ),
        };
        Ok(Some(Upload { upload_id: self.upload(file)?, kind, tag }))
    }
}

/// An archive of one image of a layout, and of nothing else that is in it.
fn pack(layout: &Path, image: &Image, destination: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct Manifest {
        config: Descriptor,
    }
    let name = |digest: Digest| format!("blobs/sha256/{}", digest.hex());
    let bytes = std::fs::read(layout.join(name(image.digest)))?;
    let Manifest { config } = manifest::parse("the manifest", &bytes)?;
    let entry =
        json!({"mediaType": "application/vnd.oci.image.manifest.v1+json", "digest": image.digest, "size": bytes.len()});
    let index = json!({"schemaVersion": 2, "manifests": [entry]}).to_string();

    let (mut archive, mut header) = (tar::Builder::new(std::fs::File::create(destination)?), tar::Header::new_gnu());
    archive.sparse(false);
    header.set_size(index.len() as u64);
    archive.append_data(&mut header, "index.json", index.as_bytes())?;
    for digest in image.layers.iter().map(|layer| layer.digest).chain([image.digest, config.digest]) {
        archive.append_path_with_name(layout.join(name(digest)), name(digest))?;
    }
    Ok(archive.finish()?)
}
