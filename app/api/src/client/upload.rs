//! Sends an image on this machine to a server, which reads and checks it for itself.

use super::connection::Client;
use crate::scans::{Upload, UploadKind, Uploaded};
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
    pub(super) fn upload(&self, path: &Path) -> Result<RequestId> {
        let _bar = self.reporter.progress("uploading to the server");
        let uploaded: Uploaded = self.post(&["uploads"]).with_file(path)?.json()?;
        Ok(uploaded.upload_id)
    }

    /// `None` for an image in a registry, which the server pulls.
    pub(super) fn upload_image(&self, image: &str, platform: Option<&str>) -> Result<Option<Upload>> {
        let scratch = tempfile::tempdir()?;
        let blobs = Blobs::in_directory(&scratch.path().join("blobs"));
        let store = LayerStore::new(blobs, &scratch.path().join("cache"), u64::MAX);
        let source = acquire(image, &store)?;
        let path = Path::new(&source.location);
        let upload = match source.kind {
            SourceKind::Registry => return Ok(None),
            SourceKind::Sbom => Upload { upload_id: self.upload(path)?, kind: UploadKind::Sbom, tag: None },
            SourceKind::Saved if path.is_file() => {
                Upload { upload_id: self.upload(path)?, kind: UploadKind::Archive, tag: source.tag.clone() }
            }
            SourceKind::Saved if path.join("index.json").is_file() => {
                let archive = scratch.path().join("image.tar");
                let opened = Image::open(&source, platform, &store)?;
                pack(path, &opened, &archive).with_context(|| format!("cannot pack {image}"))?;
                Upload { upload_id: self.upload(&archive)?, kind: UploadKind::Archive, tag: None }
            }
            _ => bail!(
                "--server takes an image in a registry, an OCI layout, an archive or an SBOM; scan {image} with no --server"
            ),
        };
        Ok(Some(upload))
    }
}

/// Writes an archive of one image of a layout, and of nothing else that is in the layout.
fn pack(layout: &Path, image: &Image, destination: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct Manifest {
        config: Descriptor,
    }
    let blob_path = |digest: Digest| format!("blobs/sha256/{}", digest.hex());
    let bytes = std::fs::read(layout.join(blob_path(image.digest)))?;
    let Manifest { config } = manifest::parse("the manifest", &bytes)?;
    let descriptor =
        json!({"mediaType": "application/vnd.oci.image.manifest.v1+json", "digest": image.digest, "size": bytes.len()});
    let index = json!({"schemaVersion": 2, "manifests": [descriptor]}).to_string();

    let mut archive = tar::Builder::new(std::fs::File::create(destination)?);
    archive.sparse(false);
    let mut header = tar::Header::new_gnu();
    header.set_size(index.len() as u64);
    archive.append_data(&mut header, "index.json", index.as_bytes())?;
    let layers = image.layers.iter().map(|layer| layer.digest);
    for digest in layers.chain([image.digest, config.digest]) {
        archive.append_path_with_name(layout.join(blob_path(digest)), blob_path(digest))?;
    }
    Ok(archive.finish()?)
}
