//! What stands in for an image around the bytes under test.

use proofline_entry::{FileInfo, RootFs};
use proofline_image::testing::Fixture;
use proofline_image::{Content, Unpacked};
use proofline_schemas::Digest;
use proofline_schemas::events::{LayerPlace, LayerRef};
use std::collections::BTreeSet;
use std::sync::LazyLock;

static FIXTURE: LazyLock<Fixture> = LazyLock::new(Fixture::default);

/// Writes bytes where a reader that takes a path can find them.
pub fn on_disk(bytes: &[u8]) -> std::path::PathBuf {
    let path = FIXTURE.directory.path().join("input");
    std::fs::write(&path, bytes).unwrap();
    path
}

/// Reads a layer as a scan does. `None` if it is refused.
pub fn unpack(bytes: &[u8]) -> Option<(Unpacked, Content)> {
    let layer = LayerRef {
        digest: Digest::of(bytes),
        digest_is_inflated: false,
        size: bytes.len() as i64,
        place: LayerPlace::File,
        location: on_disk(bytes).to_str().unwrap().into(),
        offset: 0,
    };
    let unpacked = FIXTURE.store.unpack(&layer).ok();
    FIXTURE.store.forget(layer.digest);
    unpacked
}

/// Executable files in memory, by absolute path. It has no links.
pub struct Files<'a> {
    pub entries: Vec<(&'a str, &'a [u8])>,
}

impl Files<'_> {
    fn content(&self, path: &str) -> Option<&[u8]> {
        self.entries.iter().find(|(name, _)| *name == path).map(|(_, content)| *content)
    }
}

impl RootFs for Files<'_> {
    fn file(&self, path: &str) -> Option<FileInfo> {
        let path = proofline_image::tree::normalize(path);
        let content = self.content(&path)?;
        Some(FileInfo { size: content.len() as u64, mode: 0o755, sha256: Digest::of(content), path })
    }

    fn directory(&self, path: &str) -> Option<String> {
        if self.list(path).is_empty() {
            return None;
        }
        Some(proofline_image::tree::normalize(path))
    }

    fn list(&self, directory: &str) -> Vec<String> {
        let prefix = format!("{}/", proofline_image::tree::normalize(directory).trim_end_matches('/'));
        let names = self.entries.iter().filter_map(|(path, _)| path.strip_prefix(&prefix)?.split('/').next());
        names.collect::<BTreeSet<_>>().into_iter().map(Into::into).collect()
    }

    fn read(&self, file: &FileInfo, limit: u64) -> std::io::Result<Vec<u8>> {
        let content = self.content(&file.path).unwrap();
        let length = file.size.min(limit) as usize;
        Ok(content[..length].to_vec())
    }
}
