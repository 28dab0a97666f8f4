//! OCI layouts and archives, and both shapes of `docker save`.

use crate::archive::{Archive, Member};
use crate::manifest::{self, Config, Descriptor, Listing, Repository};
use crate::{Image, ImageError, LayerStore};
use proofline_schemas::Digest;
use proofline_schemas::events::{LayerPlace, LayerRef};
use serde::Deserialize;
use std::path::Path;

const NAME_ANNOTATIONS: [&str; 2] = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];

pub fn open(path: &Path, tag: Option<&str>, platform: Option<&str>, store: &LayerStore) -> Result<Image, ImageError> {
    let archive = Archive::open(path, store)?;
    if let Some(index) = archive.document("index.json")? {
        let entries = manifest::parse::<Listing>("index.json", &index)?.manifests.unwrap_or_default();
        let names = |entry: &Descriptor| {
            NAME_ANNOTATIONS.iter().filter_map(|key| entry.annotations.as_ref()?.get(*key).cloned()).collect()
        };
        return manifest::select(&archive, with_tag(path, entries, tag, names, |entry| entry.digest)?, platform);
    }
    let Some(listing) = archive.document("manifest.json")? else {
        let path = path.display();
        return Err(ImageError::Invalid(format!(
            "{path} is not an OCI layout or a saved image: it has no index.json or manifest.json. For a root file system, use dir:DIRECTORY"
        )));
    };
    let images: Vec<DockerImage> = manifest::parse("manifest.json", &listing)?;
    let names = |image: &DockerImage| image.repo_tags.clone().unwrap_or_default();
    let chosen = with_tag(path, images, tag, names, |image| image.config.clone())?;
    chosen.first().ok_or_else(|| ImageError::invalid("manifest.json lists no image"))?.describe(&archive, platform)
}

/// The entries that carry `tag`. With no tag, all of them, provided that they do not name different images.
fn with_tag<T, Id: PartialEq>(
    path: &Path,
    mut entries: Vec<T>,
    tag: Option<&str>,
    names: impl Fn(&T) -> Vec<String>,
    identity: impl Fn(&T) -> Id,
) -> Result<Vec<T>, ImageError> {
    let mut offered: Vec<_> = entries.iter().filter_map(|entry| names(entry).into_iter().next()).collect();
    offered.sort();
    offered.dedup();
    let path = path.display();
    let choices = offered.join(", ");
    if let Some(tag) = tag {
        let exact = entries.iter().any(|entry| names(entry).iter().any(|name| name == tag));
        let fits = |name: &String| {
            name == tag || (!exact && name.strip_suffix(tag).is_some_and(|rest| rest.ends_with([':', '/'])))
        };
        entries.retain(|entry| names(entry).iter().any(fits));
        if entries.is_empty() {
            return Err(ImageError::Invalid(format!("{path} has no tag {tag:?}; it has: {choices}")));
        }
    }
    let differ = |pair: &[T]| identity(&pair[0]) != identity(&pair[1]) && names(&pair[0]) != names(&pair[1]);
    if entries.windows(2).any(differ) {
        return Err(ImageError::Invalid(format!(
            "{path} holds several images; name one as oci:{path}:TAG, from: {choices}"
        )));
    }
    Ok(entries)
}

fn blob_name(digest: Digest) -> String {
    format!("blobs/sha256/{}", digest.hex())
}

/// Which of a layer's bytes its digest covers.
#[derive(PartialEq, Eq)]
pub(crate) enum DigestOf {
    StoredBytes,
    /// The digest is what OCI calls a DiffID.
    InflatedBytes,
}

pub(crate) fn layer_in(member: &Member, digest: Digest, digest_of: DigestOf) -> LayerRef {
    LayerRef {
        digest,
        digest_is_inflated: digest_of == DigestOf::InflatedBytes,
        size: member.size as i64,
        place: LayerPlace::File,
        location: member.file.to_string_lossy().into_owned(),
        offset: member.offset as i64,
    }
}

impl Repository for Archive {
    fn document(&self, descriptor: &Descriptor) -> Result<Option<Vec<u8>>, ImageError> {
        self.document(&blob_name(descriptor.digest))
    }

    fn layer(&self, descriptor: &Descriptor) -> Result<Option<LayerRef>, ImageError> {
        let Descriptor { digest, size, .. } = *descriptor;
        match self.member(&blob_name(digest)) {
            Some(member) if member.size < size => Err(ImageError::Invalid(format!(
                "the layer {digest} is truncated: it has {} of its {size} bytes; fetch the image again",
                member.size
            ))),
            member => Ok(member.map(|member| layer_in(&member, digest, DigestOf::StoredBytes))),
        }
    }
}

/// One entry of the `manifest.json` of an old `docker save`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DockerImage {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

impl DockerImage {
    /// There is no manifest, so the config's digest names the image and its `diff_ids` name the layers.
    fn describe(&self, archive: &Archive, platform: Option<&str>) -> Result<Image, ImageError> {
        let absent = |name: &str| ImageError::Invalid(format!("{name} is missing from the archive"));
        let json = archive.document(&self.config)?.ok_or_else(|| absent(&self.config))?;
        let digest = Digest::of(&json);
        let claimed = self.config.trim_end_matches(".json").rsplit(['/', ':']).next().unwrap_or_default();
        if format!("sha256:{claimed}").parse::<Digest>().is_ok_and(|claimed| claimed != digest) {
            let name = &self.config;
            return Err(ImageError::Invalid(format!(
                "the config {name} does not match its digest: its content hashes to {digest}"
            )));
        }
        let config: Config = manifest::parse(&self.config, &json)?;
        let diff_ids = config.rootfs.as_ref().and_then(|rootfs| rootfs.diff_ids.as_deref()).unwrap_or_default();
        let names = self.layers.as_deref().unwrap_or_default();
        if names.len() != diff_ids.len() {
            let counts = format!("{} layers, but its config lists {}", names.len(), diff_ids.len());
            return Err(ImageError::Invalid(format!("the archive has {counts}")));
        }
        let mut layers = Vec::new();
        for (name, diff_id) in names.iter().zip(diff_ids) {
            let member = archive.member(name).ok_or_else(|| absent(name))?;
            layers.push(layer_in(&member, *diff_id, DigestOf::InflatedBytes));
        }
        config.into_image(digest, layers, Vec::new(), platform)
    }
}
