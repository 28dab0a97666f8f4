//! Which layer introduced a package.

use crate::files::ImageFiles;
use proofline_image::tree::Origin;
use proofline_schemas::inventory::Package;
use proofline_schemas::layer::Fact;
use std::collections::{BTreeSet, HashMap};

/// One layer's copy of a metadata file.
struct FileCopy<'a> {
    layer: u32,
    /// The name and the version of each package that it lists.
    packages: BTreeSet<(&'a str, &'a str)>,
}

/// Every copy of each metadata file, lowest layer first. A package database is rewritten whole by each layer that
/// changes it, so the layer of its last copy says nothing about when a package came.
pub struct History<'a> {
    files: &'a ImageFiles<'a>,
    copies: HashMap<&'a str, Vec<FileCopy<'a>>>,
}

impl<'a> History<'a> {
    pub fn of(files: &'a ImageFiles) -> Self {
        let mut copies = HashMap::<_, Vec<_>>::new();
        for (layer, index) in files.layers.iter().zip(0..) {
            for file in &layer.contents.metadata {
                let packages = file.facts.iter().filter_map(|fact| match fact {
                    Fact::Installed(installed) => {
                        Some((installed.package.name.as_str(), installed.package.version.as_str()))
                    }
                    _ => None,
                });
                let Some(entry) = layer.contents.entries.get(file.entry as usize) else { continue };
                copies.entry(&*entry.path).or_default().push(FileCopy { layer: index, packages: packages.collect() });
            }
        }
        Self { files, copies }
    }

    /// The lowest layer from which on every copy of the file lists the package at this version.
    pub fn introducing_layer(&self, origin: Origin, package: &Package) -> u32 {
        let entry = self.files.layers[origin.layer as usize].contents.entries.get(origin.entry as usize);
        let Some(copies) = entry.and_then(|entry| self.copies.get(&*entry.path)) else { return origin.layer };
        let mut lowest = origin.layer;
        for copy in copies.iter().rev().filter(|copy| copy.layer < origin.layer) {
            if !copy.packages.contains(&(package.name.as_str(), package.version.as_str())) {
                break;
            }
            lowest = copy.layer;
        }
        lowest
    }
}
