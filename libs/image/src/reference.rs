//! What a user types for an image.

use crate::daemon::Engine;
use crate::registry::ImageName;
use crate::{ImageError, LayerStore, daemon};
use proofline_schemas::events::{ImageSource, SourceKind};
use std::path::Path;

const SAVED_SCHEMES: [&str; 3] = ["oci:", "oci-archive:", "docker-archive:"];

/// Like [`parse_reference`], but an image in the local daemon is first exported, since only this user may reach it.
pub fn acquire(text: &str, store: &LayerStore) -> Result<ImageSource, ImageError> {
    match text.split_once(':') {
        Some((scheme @ ("docker" | "docker-daemon" | "podman"), name)) if !name.starts_with("//") => {
            let engine = if scheme == "podman" { Engine::Podman } else { Engine::Docker };
            daemon::export(daemon::socket(engine)?, name, store)
        }
        _ => parse_reference(text),
    }
}

/// Paths become absolute, because another process may be the one that reads them.
pub fn parse_reference(text: &str) -> Result<ImageSource, ImageError> {
    if let Some(path) = text.strip_prefix("dir:") {
        return local(SourceKind::RootDirectory, path, None);
    }
    if let Some(path) = text.strip_prefix("sbom:") {
        return local(SourceKind::Sbom, path, None);
    }
    let explicit = SAVED_SCHEMES.iter().find_map(|scheme| text.strip_prefix(scheme));
    let rest = explicit.unwrap_or(text);
    // `nginx:1.27` is a registry reference even beside a folder called nginx, unless that folder is a layout.
    let holds_image = |path: &str| {
        let path = Path::new(path);
        path.is_file() || ["index.json", "manifest.json"].iter().any(|name| path.join(name).is_file())
    };
    // Paths and tags may both contain colons, so the longest path that exists wins.
    let tagged = rest.rmatch_indices(':').map(|(colon, _)| (&rest[..colon], Some(&rest[colon + 1..])));
    let looks_like_path =
        rest.starts_with(['/', '.', '~']) || [".tar", ".gz", ".tgz", ".zst"].iter().any(|end| rest.ends_with(end));
    let must_be_path = explicit.is_some() || looks_like_path;
    let mut readings = [(rest, None)].into_iter().chain(tagged);
    match readings.find(|(path, _)| holds_image(path) || (must_be_path && Path::new(path).exists())) {
        Some((path, tag)) => local(SourceKind::Saved, path, tag),
        None if must_be_path => local(SourceKind::Saved, rest.split(':').next().unwrap_or(rest), None),
        None => {
            text.parse::<ImageName>()?;
            Ok(ImageSource { kind: SourceKind::Registry, location: text.to_owned(), tag: None })
        }
    }
}

pub(crate) fn local(kind: SourceKind, path: &str, tag: Option<&str>) -> Result<ImageSource, ImageError> {
    let absolute = std::fs::canonicalize(path).map_err(|error| ImageError::unreadable(Path::new(path), error))?;
    let location =
        absolute.to_str().ok_or_else(|| ImageError::Invalid(format!("the real path of {path} is not UTF-8")))?;
    Ok(ImageSource { kind, location: location.to_owned(), tag: tag.filter(|tag| !tag.is_empty()).map(str::to_owned) })
}
