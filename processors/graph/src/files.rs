//! An image's final tree, with its files' bytes behind it.

use proofline_blobs::BlobError;
use proofline_core::Fault;
use proofline_entry::{FileInfo, RootFs};
use proofline_image::tree::{Origin, Tree};
use proofline_image::{Content, ImageError, LayerStore};
use proofline_schemas::Digest;
use proofline_schemas::events::{EntropyComputed, LayerRef};
use proofline_schemas::layer::{FileEntry, FileMetadata, LayerContents};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

pub struct ImageFiles<'a> {
    pub tree: Tree<'a>,
    /// In the order that they apply, as [`Origin::layer`] counts them.
    pub layers: Vec<AppliedLayer<'a>>,
    store: &'a LayerStore,
    /// Finding them is a walk of the whole tree.
    shared_objects: OnceLock<Vec<String>>,
}

pub struct AppliedLayer<'a> {
    pub source: &'a LayerRef,
    pub contents: &'a LayerContents,
    /// Opened on the first read, so that a layer with no file of the closure is never inflated again.
    content: Mutex<Option<Arc<Content>>>,
}

impl<'a> ImageFiles<'a> {
    pub fn new(
        store: &'a LayerStore,
        order: &[Digest],
        events: &[&'a EntropyComputed],
        contents: &'a BTreeMap<Digest, LayerContents>,
    ) -> Result<Self, Fault> {
        let mut tree = Tree::default();
        let mut layers = Vec::new();
        for digest in order {
            let source = events.iter().map(|event| &event.layer).find(|layer| layer.digest == *digest);
            let (Some(source), Some(contents)) = (source, contents.get(digest)) else {
                return Err(Fault::SetAside(format!("the plan names the layer {digest}, which was never requested")));
            };
            tree.apply(&contents.entries)?;
            layers.push(AppliedLayer { source, contents, content: Mutex::new(None) });
        }
        Ok(Self { tree, layers, store, shared_objects: OnceLock::new() })
    }

    pub fn layer_digest(&self, layer: u32) -> Digest {
        self.layers[layer as usize].source.digest
    }

    /// What each analyzer read from an entry.
    pub fn metadata(&self, origin: Origin) -> &'a [FileMetadata] {
        let all = &self.layers[origin.layer as usize].contents.metadata;
        let rest = &all[all.partition_point(|file| file.entry < origin.entry)..];
        &rest[..rest.partition_point(|file| file.entry == origin.entry)]
    }

    /// Where a file's bytes are, known to be whole.
    pub fn locate(&self, path: &str) -> io::Result<(Arc<Content>, &'a FileEntry)> {
        let (_, file) = self.tree.file(path).ok_or(io::ErrorKind::NotFound)?;
        let layer = &self.layers[file.content.layer as usize];
        let mut content = layer.content.lock().unwrap_or_else(PoisonError::into_inner);
        let opened = match &*content {
            Some(opened) if opened.holds(file.entry) => opened.clone(),
            _ => Arc::new(self.store.content(layer.source, [file.entry]).map_err(io::Error::other)?),
        };
        *content = Some(opened.clone());
        Ok((opened, file.entry))
    }

    /// Drops the cached layer that holds a file, so that the next read inflates it again.
    fn forget(&self, path: &str) {
        let Some((_, file)) = self.tree.file(path) else { return };
        let layer = &self.layers[file.content.layer as usize];
        self.store.forget(layer.source.digest);
        *layer.content.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn read_cached(&self, path: &str, limit: u64) -> io::Result<Vec<u8>> {
        let (content, entry) = self.locate(path)?;
        content.read(entry, limit)
    }
}

/// The fault for an error that came out of a read, or out of writing a memo.
pub fn fault(error: io::Error) -> Fault {
    let error = match error.downcast::<ImageError>() {
        Ok(known) => return known.into(),
        Err(other) => other,
    };
    match error.downcast::<BlobError>() {
        Ok(known) => ImageError::from(known).into(),
        Err(other) => Fault::Retry(format!("cannot read the image's files: {other}")),
    }
}

impl RootFs for ImageFiles<'_> {
    fn file(&self, path: &str) -> Option<FileInfo> {
        let (path, file) = self.tree.file(path)?;
        Some(FileInfo { path, size: file.entry.size, mode: file.entry.mode, sha256: file.entry.sha256 })
    }

    fn directory(&self, path: &str) -> Option<String> {
        self.tree.directory(path)
    }

    fn list(&self, directory: &str) -> Vec<String> {
        self.tree.list(directory).into_iter().map(str::to_owned).collect()
    }

    fn shared_objects(&self) -> Vec<String> {
        let find =
            || proofline_entry::shared_objects_among(self, self.tree.paths_named(proofline_entry::is_shared_object));
        self.shared_objects.get_or_init(find).clone()
    }

    fn read(&self, file: &FileInfo, limit: u64) -> io::Result<Vec<u8>> {
        self.read_cached(&file.path, limit).or_else(|_| {
            self.forget(&file.path);
            self.read_cached(&file.path, limit)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proofline_image::testing::{Fixture, Layer};

    /// Finds shared objects as any root does.
    struct Walked<'a> {
        files: &'a ImageFiles<'a>,
    }

    impl RootFs for Walked<'_> {
        fn file(&self, path: &str) -> Option<FileInfo> {
            self.files.file(path)
        }

        fn directory(&self, path: &str) -> Option<String> {
            self.files.directory(path)
        }

        fn list(&self, directory: &str) -> Vec<String> {
            self.files.list(directory)
        }

        fn read(&self, file: &FileInfo, limit: u64) -> io::Result<Vec<u8>> {
            self.files.read(file, limit)
        }
    }

    #[test]
    fn the_shared_objects_are_those_that_a_walk_finds_and_in_its_order() {
        let names = ["top.so", "a/z.so", "a/b/c.so.1", "a/b-c.node", "a-b/x.so", "a/d.so/e.dll", "a/text", "proc/p.so"];
        let links = [("a/folder.so", "b"), ("a/dangling.so", "none"), ("a/link.so", "z.so"), ("lib", "a")];
        let mut layer = Layer::default();
        for path in names {
            layer = layer.file(path, "");
        }
        for depth in [32, 33] {
            layer = layer.file(&("d/".repeat(depth) + "deep.so"), "");
        }
        for (path, target) in links {
            layer = layer.symlink(path, target);
        }
        let mut fixture = Fixture::default();
        let layer = fixture.image(&[&layer.tar()]).layers.remove(0);
        let entries = fixture.store.unpack(&layer).unwrap().0.entries;
        let contents = BTreeMap::new();
        let mut files = ImageFiles::new(&fixture.store, &[], &[], &contents).unwrap();
        files.tree.apply(&entries).unwrap();
        assert_eq!(files.shared_objects(), Walked { files: &files }.shared_objects());
        assert_eq!(files.shared_objects().len(), 9);
    }
}
