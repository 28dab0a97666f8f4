//! A root file system on disk, packed as one layer with no times or owners, so that equal trees give equal digests.

use crate::archive::Member;
use crate::manifest::Config;
use crate::saved::{DigestOf, layer_in};
use crate::store::Staged;
use crate::{Image, ImageError, LayerStore, limits};
use proofline_proof::canonical;
use proofline_schemas::inventory::{Coverage, CoverageKind};
use proofline_schemas::{Digest, name_from_bytes};
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The kernel's own trees, which a live root has mounted.
const VIRTUAL_DIRECTORIES: [&str; 3] = ["proc", "sys", "dev"];

struct Packer<'a> {
    root: &'a Path,
    store: &'a LayerStore,
    tar: tar::Builder<&'a mut dyn Write>,
    /// Path, mode, and the content's digest or the link's target. The image's digest is the hash of these as JSON arrays.
    listing: Vec<(String, u32, String)>,
    unreadable: Vec<Coverage>,
}

pub fn open(root: &Path, store: &LayerStore) -> Result<Image, ImageError> {
    fs::read_dir(root).map_err(|error| ImageError::unreadable(root, error))?;
    let mut listing = Vec::new();
    let mut unreadable = Vec::new();
    let Staged { path: file, digest } = store.stage(|out| {
        let mut packer =
            Packer { root, store, tar: tar::Builder::new(out), listing: Vec::new(), unreadable: Vec::new() };
        packer.pack()?;
        listing = packer.listing;
        unreadable = packer.unreadable;
        packer.tar.finish().map_err(|error| store.cache_error(error))
    })?;
    let size = file.metadata().map_err(|error| store.cache_error(error))?.len();
    let layer = layer_in(&Member { file, offset: 0, size }, digest, DigestOf::StoredBytes);
    let mut image = Config::default().into_image(canonical::digest(&listing), vec![layer], Vec::new(), None)?;
    image.plan.skipped = unreadable;
    Ok(image)
}

impl Packer<'_> {
    fn pack(&mut self) -> Result<(), ImageError> {
        let mut pending = vec![PathBuf::new()];
        while let Some(path) = pending.pop() {
            if self.listing.len() >= limits::ENTRIES_PER_LAYER {
                return Err(crate::unpack::too_many_entries(&self.root.display()));
            }
            match self.add(&path, &mut pending) {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(self.store.cache_error(error)),
                Err(error) => {
                    let name = absolute(&path);
                    let detail = error.to_string();
                    self.listing.push((name.clone(), 0, "unreadable".into()));
                    self.unreadable.push(Coverage { kind: CoverageKind::File, name, covered: false, detail });
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn add(&mut self, path: &Path, pending: &mut Vec<PathBuf>) -> io::Result<()> {
        let on_disk = self.root.join(path);
        let metadata = fs::symlink_metadata(&on_disk)?;
        let mut header = header(&metadata);
        let content = if metadata.is_dir() {
            let is_virtual = VIRTUAL_DIRECTORIES.iter().any(|name| path == Path::new(name));
            if !is_virtual && !self.store.owns(&on_disk) {
                let mut names =
                    fs::read_dir(&on_disk)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
                names.sort();
                pending.extend(names.iter().rev().map(|name| path.join(name)));
            }
            if path.as_os_str().is_empty() {
                return Ok(());
            }
            header.set_entry_type(tar::EntryType::Directory);
            self.tar.append_data(&mut header, path, io::empty())?;
            String::new()
        } else if metadata.is_symlink() {
            let target = fs::read_link(&on_disk)?;
            header.set_entry_type(tar::EntryType::Symlink);
            self.tar.append_link(&mut header, path, &target)?;
            name_from_bytes(target.as_os_str().as_bytes())
        } else if metadata.is_file() {
            // A file that shrinks while it is read is padded, so that the tar stays well-formed.
            let content = File::open(&on_disk)?.chain(io::repeat(0)).take(metadata.len());
            let mut content = crate::compression::Hashing::new(content);
            header.set_size(metadata.len());
            self.tar.append_data(&mut header, path, &mut content)?;
            Digest::from(content.hasher).to_string()
        } else {
            return Ok(());
        };
        self.listing.push((absolute(path), metadata.mode(), content));
        Ok(())
    }
}

fn absolute(path: &Path) -> String {
    format!("/{}", name_from_bytes(path.as_os_str().as_bytes()))
}

fn header(metadata: &Metadata) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_mode(metadata.mode() & 0o7777);
    header.set_size(0);
    header
}
