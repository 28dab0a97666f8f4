//! Builds small layers and OCI layouts, for tests and for the sample image.

use crate::{Image, LayerStore, parse_reference};
use proofline_blobs::Blobs;
use proofline_schemas::Digest;
use serde_json::{Value, json};
use std::io::Write;
use std::path::{Path, PathBuf};

pub struct Layer(tar::Builder<Vec<u8>>);

impl Default for Layer {
    fn default() -> Self {
        Self(tar::Builder::new(Vec::new()))
    }
}

impl Layer {
    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.member(path, tar::EntryType::Regular, 0o644, content.as_ref())
    }

    pub fn executable(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.member(path, tar::EntryType::Regular, 0o755, content.as_ref())
    }

    pub fn directory(self, path: &str) -> Self {
        self.member(path, tar::EntryType::Directory, 0o755, b"")
    }

    pub fn symlink(self, path: &str, target: &str) -> Self {
        self.link(path, tar::EntryType::Symlink, target)
    }

    pub fn hard_link(self, path: &str, target: &str) -> Self {
        self.link(path, tar::EntryType::Link, target)
    }

    fn member(mut self, path: &str, kind: tar::EntryType, mode: u32, content: &[u8]) -> Self {
        let mut header = header(kind, mode, content.len());
        self.0.append_data(&mut header, path.trim_start_matches('/'), content).expect("the path is relative");
        self
    }

    fn link(mut self, path: &str, kind: tar::EntryType, target: &str) -> Self {
        self.0
            .append_link(&mut header(kind, 0o777, 0), path.trim_start_matches('/'), target)
            .expect("the path is relative");
        self
    }

    pub fn tar(self) -> Vec<u8> {
        self.0.into_inner().expect("memory takes any write")
    }

    pub fn gzip(self) -> Vec<u8> {
        gzip(&self.tar())
    }
}

fn header(kind: tar::EntryType, mode: u32, size: usize) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(size as u64);
    header
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("memory takes any write")
}

/// An OCI layout on disk.
pub struct Layout {
    pub path: PathBuf,
    entries: Vec<Value>,
}

impl Layout {
    pub fn create(path: &Path) -> Self {
        std::fs::create_dir_all(path.join("blobs/sha256")).expect("the directory is writable");
        std::fs::write(path.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)
            .expect("the directory is writable");
        Self { path: path.to_owned(), entries: Vec::new() }
    }

    pub fn blob_path(&self, digest: Digest) -> PathBuf {
        self.path.join("blobs/sha256").join(digest.hex())
    }

    /// Stores a blob and returns its descriptor.
    pub fn blob(&self, media_type: &str, bytes: &[u8]) -> Value {
        std::fs::write(self.blob_path(Digest::of(bytes)), bytes).expect("the directory is writable");
        json!({"mediaType": format!("application/vnd.oci.image.{media_type}"), "digest": Digest::of(bytes), "size": bytes.len()})
    }

    /// Stores an image and returns its manifest's descriptor. `run` is the config's `config` member.
    pub fn manifest(&self, architecture: &str, layers: &[&[u8]], run: Value) -> Value {
        let inflated = |layer: &&[u8]| {
            let mut tar = Vec::new();
            // A layer that is broken on purpose gets the digest of what could be read.
            let _ = crate::compression::inflate(*layer).and_then(|mut reader| reader.read_to_end(&mut tar));
            Digest::of(&tar)
        };
        let rootfs = json!({"type": "layers", "diff_ids": layers.iter().map(inflated).collect::<Vec<_>>()});
        let config = json!({"architecture": architecture, "os": "linux", "config": run, "rootfs": rootfs});
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": "application/vnd.oci.image.manifest.v1+json",
            "config": self.blob("config.v1+json", config.to_string().as_bytes()),
            "layers": layers.iter().map(|layer| self.blob("layer.v1.tar+gzip", layer)).collect::<Vec<_>>(),
        });
        self.blob("manifest.v1+json", manifest.to_string().as_bytes())
    }

    /// Lists a descriptor in `index.json`, and returns the reference that names it.
    pub fn tag(&mut self, tag: &str, mut descriptor: Value) -> String {
        descriptor["annotations"] = json!({"org.opencontainers.image.ref.name": tag});
        self.entries.push(descriptor);
        let index = json!({"schemaVersion": 2, "manifests": self.entries});
        std::fs::write(self.path.join("index.json"), index.to_string()).expect("the directory is writable");
        format!("oci:{}:{tag}", self.path.display())
    }

    pub fn image(&mut self, tag: &str, layers: &[&[u8]], run: Value) -> String {
        self.tag(tag, self.manifest("amd64", layers, run))
    }
}

/// A layout and a layer store in a directory that is deleted afterwards.
pub struct Fixture {
    pub layout: Layout,
    pub store: LayerStore,
    pub directory: tempfile::TempDir,
}

impl Default for Fixture {
    fn default() -> Self {
        let directory = tempfile::tempdir().expect("the temporary directory is writable");
        let blobs = Blobs::in_directory(&directory.path().join("data/blobs"));
        let store = LayerStore::new(blobs, &directory.path().join("data/cache"), u64::MAX);
        Self { layout: Layout::create(&directory.path().join("layout")), store, directory }
    }
}

impl Fixture {
    pub fn open(&self, reference: &str, platform: Option<&str>) -> Result<Image, crate::ImageError> {
        Image::open(&parse_reference(reference)?, platform, &self.store)
    }

    /// An image of these layers, with no entrypoint.
    pub fn image(&mut self, layers: &[&[u8]]) -> Image {
        let reference = self.layout.image(&format!("image-{}", self.layout.entries.len()), layers, json!({}));
        self.open(&reference, None).expect("the image is whole")
    }
}
