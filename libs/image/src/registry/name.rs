//! Registry references, read as Docker reads them.

use crate::ImageError;
use proofline_schemas::Digest;

pub const DOCKER_HUB: &str = "docker.io";
const MAX_REPOSITORY_BYTES: usize = 255;
const MAX_TAG_BYTES: usize = 128;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ImageName {
    /// With its port, if it has one.
    pub host: String,
    pub repository: String,
    /// A digest, or else a tag.
    pub version: String,
}

/// One spelling for a host, whether it comes from a reference or from a key in Docker's config file.
pub fn canonical_host(text: &str) -> String {
    let without_scheme = match text.split_once("://") {
        Some((_, rest)) => rest,
        None => text,
    };
    let host = without_scheme.split('/').next().unwrap_or_default().to_ascii_lowercase();
    if ["index.docker.io", "registry-1.docker.io"].contains(&host.as_str()) { DOCKER_HUB.into() } else { host }
}

pub fn is_host(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
}

impl std::str::FromStr for ImageName {
    type Err = ImageError;

    fn from_str(text: &str) -> Result<Self, ImageError> {
        let rest = text.trim().trim_start_matches("docker://");
        // Not quoted, since what stands before the `@` may be a password.
        if rest.rsplit_once('@').is_some_and(|(_, after)| after.contains('/')) {
            return Err(ImageError::invalid("an image's name cannot hold a login; use `docker login` instead"));
        }
        let refuse = |why: &str| {
            ImageError::Invalid(format!("{text:?} is neither a path that exists nor an image's name: {why}"))
        };
        if rest.contains("://") {
            return Err(refuse("write HOST/REPOSITORY:TAG, with no scheme"));
        }
        let (rest, digest) = match rest.split_once('@') {
            Some((rest, digest)) => (rest, Some(digest.parse::<Digest>().map_err(|error| refuse(&error.to_string()))?)),
            None => (rest, None),
        };
        let (rest, tag) = match rest.rsplit_once(':') {
            // A colon before a slash belongs to the host's port.
            Some((rest, tag)) if !tag.contains('/') => (rest, tag),
            _ => (rest, "latest"),
        };
        let (host, path) = match rest.split_once('/') {
            Some((first, path)) if first.contains(['.', ':']) || first == "localhost" => (first, path),
            _ => (DOCKER_HUB, rest),
        };
        let is_word = |word: &str| {
            word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
                && !word.is_empty()
                && !word.starts_with(['.', '-'])
        };
        if !is_host(host)
            || !path.split('/').all(is_word)
            || path.len() > MAX_REPOSITORY_BYTES
            || path.contains(|c: char| c.is_ascii_uppercase())
        {
            return Err(refuse("a repository is lower-case letters, digits and . _ - /"));
        }
        if !is_word(tag) || tag.len() > MAX_TAG_BYTES {
            return Err(refuse("a tag is up to 128 letters, digits and . _ -"));
        }
        let host = canonical_host(host);
        let repository =
            if host == DOCKER_HUB && !path.contains('/') { format!("library/{path}") } else { path.into() };
        let version = match digest {
            Some(digest) => digest.to_string(),
            None => tag.to_owned(),
        };
        Ok(Self { host, repository, version })
    }
}
