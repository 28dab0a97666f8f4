//! The feeds in force as one file, for a site with no network: a tar of each source's blob, after a list of them.

use super::publish::in_force;
use crate::instance::Instance;
use anyhow::{Context, Result, ensure};
use proofline_advisories::{Imported, Source};
use proofline_proof::canonical;
use proofline_schemas::BlobHash;
use proofline_schemas::advisory::FeedSource;
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The first member. Its name holds the format's version.
const LISTING: &str = "proofline-snapshot-1.json";

pub fn export(instance: &Instance) -> Result<Vec<u8>> {
    let sources = in_force(instance)?;
    ensure!(!sources.is_empty(), "no feed is loaded, so there is nothing to export");
    let mut archive = tar::Builder::new(Vec::new());
    let mut add = |name: &str, bytes: &[u8]| {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        archive.append_data(&mut header, name, bytes)
    };
    add(LISTING, &canonical::to_vec(&sources))?;
    for source in &sources {
        add(&source.blob.hex(), &instance.blobs().get(source.blob)?)?;
    }
    Ok(archive.into_inner()?)
}

/// A tar starts with the name of its first member.
pub(super) fn is_archive(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let mut start = [0; LISTING.len()];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && start == *LISTING.as_bytes()
}

pub(super) fn read(path: &Path) -> Result<Vec<Imported>> {
    read_members(path).with_context(|| format!("the snapshot {} is damaged", path.display()))
}

fn read_members(path: &Path) -> Result<Vec<Imported>> {
    let mut archive = tar::Archive::new(File::open(path)?);
    let mut members = archive.entries()?;
    let mut next_member = || -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        members.next().context("it is cut short")??.read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    let sources: Vec<FeedSource> = serde_json::from_slice(&next_member()?)?;
    let mut imported = Vec::new();
    for source in sources {
        let bytes = next_member()?;
        ensure!(BlobHash::of(&bytes) == source.blob, "{} does not match its hash", source.name);
        Source::open(source.clone(), bytes.clone().into())?;
        imported.push(Imported {
            name: source.name,
            as_of: source.as_of,
            records: source.records as u64,
            bytes,
            warnings: Vec::new(),
        });
    }
    Ok(imported)
}
