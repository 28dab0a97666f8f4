//! A snapshot in one file, for a site with no network: a tar of each source's blob, after a list of them.

use crate::site::Site;
use anyhow::{Context, Result, ensure};
use proofline_advisories::{Imported, Source};
use proofline_proof::canonical;
use proofline_schemas::BlobHash;
use proofline_schemas::advisory::FeedSource;
use std::io::Read;
use std::path::Path;

/// The first member. Its name holds the format's version.
const LISTING: &str = "proofline-snapshot-1.json";

pub fn export(site: &Site, sources: &[FeedSource]) -> Result<Vec<u8>> {
    ensure!(!sources.is_empty(), "no feed is loaded, so there is nothing to export");
    let mut archive = tar::Builder::new(Vec::new());
    let mut add = |name: &str, bytes: &[u8]| {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        archive.append_data(&mut header, name, bytes)
    };
    add(LISTING, &canonical::to_vec(sources))?;
    for source in sources {
        add(&source.blob.hex(), &site.blobs().get(source.blob)?)?;
    }
    Ok(archive.into_inner()?)
}

/// `None` if the file is something else.
pub fn import(path: &Path) -> Result<Option<Vec<Imported>>> {
    let mut start = [0; LISTING.len()];
    if !path.is_file()
        || std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_err()
        || start != *LISTING.as_bytes()
    {
        return Ok(None);
    }
    read(path).map(Some).with_context(|| format!("the snapshot {} is damaged", path.display()))
}

fn read(path: &Path) -> Result<Vec<Imported>> {
    let mut archive = tar::Archive::new(std::fs::File::open(path)?);
    let mut members = archive.entries()?;
    let mut next = || {
        let mut bytes = Vec::new();
        members.next().context("it is cut short")??.read_to_end(&mut bytes)?;
        Ok::<_, anyhow::Error>(bytes)
    };
    let sources: Vec<FeedSource> = serde_json::from_slice(&next()?)?;
    let with_bytes = |source: FeedSource| {
        let bytes = next()?;
        ensure!(BlobHash::of(&bytes) == source.blob, "{} does not match its hash", source.name);
        Source::open(source.clone(), bytes.clone().into())?;
        Ok(Imported {
            name: source.name,
            as_of: source.as_of,
            records: source.records as u64,
            bytes,
            warnings: Vec::new(),
        })
    };
    sources.into_iter().map(with_bytes).collect()
}
