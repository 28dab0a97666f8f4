//! Reads whole files, with errors that name them.

use crate::encoding::decode_text;
use anyhow::{Context, Result, ensure};
use std::io::Read;
use std::path::Path;

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

/// Reads a whole file, or a pipe, that is no larger than `max_bytes`.
pub fn read_file(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let file = std::fs::File::open(path).with_context(|| cannot_read(path))?;
    let mut bytes = Vec::new();
    file.take(max_bytes + 1).read_to_end(&mut bytes).with_context(|| cannot_read(path))?;
    ensure!(bytes.len() as u64 <= max_bytes, "{} is larger than the limit of {} MiB", path.display(), max_bytes >> 20);
    Ok(bytes)
}

/// Reads a file that a person wrote, in whichever Unicode encoding their editor chose.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| cannot_read(path))?;
    decode(path, &bytes)
}

/// The same as [`read_text`], for a file that may be no larger than `max_bytes`.
pub fn read_text_within(path: &Path, max_bytes: u64) -> Result<String> {
    let bytes = read_file(path, max_bytes)?;
    decode(path, &bytes)
}

fn decode(path: &Path, bytes: &[u8]) -> Result<String> {
    let text = decode_text(bytes).with_context(|| cannot_read(path))?;
    Ok(text.into_owned())
}
