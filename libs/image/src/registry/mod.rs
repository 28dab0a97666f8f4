//! A client of the OCI distribution API.
//!
//! `oci-client` is not used because it is asynchronous, and has no backoff and no say over where a redirect's headers go.

mod host;
mod login;
mod name;
mod referrers;
mod session;

pub(crate) use host::{client_builder, root_cause};
pub use name::ImageName;

use crate::compression::Hashing;
use crate::manifest::{self, Descriptor};
use crate::{COPY_BUFFER_BYTES, Image, ImageError, limits};
use host::Host;
use proofline_schemas::Digest;
use proofline_schemas::events::{LayerPlace, LayerRef};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{ACCEPT, CONTENT_RANGE, LINK, RANGE};
use reqwest::{Method, StatusCode, Url};
use serde::Deserialize;
use session::Session;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json";
const MAX_PAGES: usize = 10_000;
const MAX_LISTING_BYTES: usize = 256 << 20;
/// Past this, all tokens are dropped and asked for again.
const MAX_SESSIONS: usize = 10_000;
const DEFAULT_CONCURRENCY: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// The `[registry]` table of the config file.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RegistrySettings {
    /// PEM files of certificate authorities, beside the system's.
    pub ca_files: Vec<PathBuf>,
    /// Hosts, other than loopback, that may be reached with no TLS.
    pub plain_http: Vec<String>,
    /// Requests in flight to each host.
    pub concurrency: NonZeroUsize,
    /// A file in Docker's format for each tenant. Once any is given, a tenant with none has no login.
    pub tenant_logins: BTreeMap<String, PathBuf>,
}

impl Default for RegistrySettings {
    fn default() -> Self {
        Self {
            ca_files: Vec::new(),
            plain_http: Vec::new(),
            concurrency: DEFAULT_CONCURRENCY,
            tenant_logins: BTreeMap::new(),
        }
    }
}

/// Every registry that this process talks to. Nothing is read or opened before the first request.
#[derive(Clone, Default)]
pub struct Registries {
    settings: Arc<RegistrySettings>,
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    hosts: BTreeMap<String, Arc<Host>>,
    sessions: BTreeMap<SessionKey, Arc<Session>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SessionKey {
    tenant: String,
    host: String,
    repository: String,
}

impl Registries {
    pub fn new(settings: RegistrySettings) -> Self {
        Self { settings: Arc::new(settings), known: Arc::default() }
    }

    fn connect(&self, tenant: &str, host: &str, repository: &str) -> Result<Remote, ImageError> {
        let Known { hosts, sessions } = &mut *self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let key = SessionKey { tenant: tenant.into(), host: host.into(), repository: repository.into() };
        if let Some(session) = sessions.get(&key) {
            return Ok(Remote { session: session.clone() });
        }
        if sessions.len() >= MAX_SESSIONS {
            sessions.clear();
            hosts.clear();
        }
        let host = match hosts.get(host) {
            Some(known) => known.clone(),
            None => Arc::new(Host::new(host, &self.settings)?),
        };
        hosts.insert(host.name.clone(), host.clone());
        let logins = &self.settings.tenant_logins;
        let login_files =
            if logins.is_empty() { login::standard_files() } else { logins.get(tenant).into_iter().cloned().collect() };
        let session = Session { host, repository: repository.into(), login_files, authorization: Mutex::default() };
        let session = Arc::new(session);
        sessions.insert(key, session.clone());
        Ok(Remote { session })
    }

    pub fn repository(&self, tenant: &str, name: &ImageName) -> Result<Remote, ImageError> {
        self.connect(tenant, &name.host, &name.repository)
    }

    /// The names of all of a registry's repositories, sorted.
    pub fn catalogue(&self, tenant: &str, host: &str) -> Result<Vec<String>, ImageError> {
        if !name::is_host(host) {
            return Err(ImageError::Invalid(format!("{host:?} is not a registry's host")));
        }
        let names = self.connect(tenant, &name::canonical_host(host), "")?.names("_catalog")?;
        names.ok_or_else(|| ImageError::Invalid(format!("the registry {host} does not list its repositories")))
    }
}

/// One repository of a registry, with one tenant's access.
pub struct Remote {
    session: Arc<Session>,
}

impl Remote {
    fn get(&self, path: &str, limit: u64) -> Result<Option<Vec<u8>>, ImageError> {
        let _slot = self.session.host.slot();
        let mut attempt = 0;
        loop {
            let response = self
                .session
                .send(Method::GET, self.session.url(path)?, &|request| request.header(ACCEPT, MANIFEST_TYPES))?;
            attempt += 1;
            let Some(response) = response else { return Ok(None) };
            match self.session.body_within(response, limit) {
                Err(ImageError::Unavailable(_)) if attempt < host::ATTEMPTS => host::back_off(attempt),
                read => return read.map(Some),
            }
        }
    }

    /// A manifest or an index by tag or digest, and its descriptor.
    fn manifest(&self, version: &str) -> Result<Option<(Descriptor, Vec<u8>)>, ImageError> {
        let Some(json) = self.get(&format!("manifests/{version}"), limits::MANIFEST_BYTES)? else { return Ok(None) };
        let digest = Digest::of(&json);
        if version.parse().is_ok_and(|asked: Digest| asked != digest) {
            return Err(ImageError::Invalid(format!(
                "the manifest {version} does not match its digest: its content hashes to {digest}"
            )));
        }
        Ok(Some((Descriptor { digest, size: json.len() as u64, ..Descriptor::default() }, json)))
    }

    /// Pins a tag or digest. No layer is downloaded yet.
    pub fn image(&self, version: &str, platform: Option<&str>) -> Result<Image, ImageError> {
        let kind = if version.contains(':') { "manifest" } else { "tag" };
        let absent = || {
            ImageError::Invalid(format!(
                "{} has no {kind} {version}; check the repository's name and the {kind}",
                self.session.name()
            ))
        };
        let (root, json) = self.manifest(version)?.ok_or_else(absent)?;
        manifest::select(&Pinned { remote: self, root: root.digest, json }, vec![root], platform)
    }

    /// Sorted.
    pub fn tags(&self) -> Result<Vec<String>, ImageError> {
        self.names("tags/list")?
            .ok_or_else(|| ImageError::Invalid(format!("there is no repository {}", self.session.name())))
    }

    fn names(&self, path: &str) -> Result<Option<Vec<String>>, ImageError> {
        #[derive(Deserialize)]
        struct Page {
            #[serde(alias = "repositories")]
            tags: Option<Vec<String>>,
        }
        let Some(pages) = self.pages::<Page>(path)? else { return Ok(None) };
        let names: BTreeSet<String> = pages.into_iter().flat_map(|page| page.tags).flatten().collect();
        Ok(Some(names.into_iter().collect()))
    }

    /// Follows `Link` headers to the last page. `None` if there is no such listing.
    fn pages<T: serde::de::DeserializeOwned>(&self, path: &str) -> Result<Option<Vec<T>>, ImageError> {
        let _slot = self.session.host.slot();
        let name = format!("the listing of {}", self.session.name());
        let mut next = Some(self.session.url(path)?);
        let mut pages = Vec::new();
        let mut seen = BTreeSet::new();
        let mut bytes = 0;
        while let Some(url) = next.take() {
            if !seen.insert(url.clone()) || seen.len() > MAX_PAGES || bytes > MAX_LISTING_BYTES {
                return Err(ImageError::Invalid(format!(
                    "{name} loops, or is over the limit of {MAX_PAGES} pages or {MAX_LISTING_BYTES} bytes"
                )));
            }
            let Some(response) = self.session.send(Method::GET, url.clone(), &|request| request)? else {
                return if pages.is_empty() {
                    Ok(None)
                } else {
                    Err(ImageError::Unavailable(format!("a page of {name} is missing")))
                };
            };
            next = next_page(&url, &response);
            let json = self.session.body(response)?;
            bytes += json.len();
            pages.push(manifest::parse(&name, &json)?);
        }
        Ok(Some(pages))
    }

    /// Writes a layer and checks it. After a cut connection it asks only for the rest.
    pub(crate) fn download(
        &self,
        layer: &LayerRef,
        out: impl Write,
        write_error: &dyn Fn(io::Error) -> ImageError,
    ) -> Result<(), ImageError> {
        let _slot = self.session.host.slot();
        let size = layer.size as u64;
        let mut out = Hashing::new(out);
        let mut buffer = vec![0; COPY_BUFFER_BYTES];
        let mut received = 0;
        let mut stalls = 0;
        while received < size {
            let url = self.session.url(&format!("blobs/{}", layer.digest))?;
            let before = received;
            let range = |request: RequestBuilder| {
                if before > 0 { request.header(RANGE, format!("bytes={before}-")) } else { request }
            };
            let absent =
                || ImageError::Invalid(format!("the layer {} is missing from {}", layer.digest, self.session.name()));
            let mut response = self.session.send(Method::GET, url, &range)?.ok_or_else(absent)?;
            // A server may ignore the range and start over.
            let repeated = before.saturating_sub(range_start(&response).unwrap_or(0));
            let skipped = io::copy(&mut (&mut response).take(repeated), &mut io::sink());
            if skipped.is_ok_and(|skipped| skipped == repeated) {
                let mut rest = response.take(size - before);
                while let Ok(length @ 1..) = rest.read(&mut buffer) {
                    out.write_all(&buffer[..length]).map_err(write_error)?;
                    received += length as u64;
                }
            }
            stalls = if received > before { 0 } else { stalls + 1 };
            match stalls {
                0 => {}
                host::ATTEMPTS => {
                    return Err(ImageError::Unavailable(format!(
                        "the download of {} from {} keeps stopping at byte {received} of {size}",
                        layer.digest,
                        self.session.name()
                    )));
                }
                _ => host::back_off(stalls - 1),
            }
        }
        crate::unpack::check_digest(layer, out.hasher.into())
    }
}

/// Where a `Link` header says that a listing goes on.
fn next_page(current: &Url, response: &Response) -> Option<Url> {
    let values = response.headers().get_all(LINK).iter().filter_map(|value| value.to_str().ok());
    for link in values.flat_map(|value| value.split('<')) {
        if let Some((target, relation)) = link.split_once('>')
            && relation.contains("next")
            && let Ok(next) = current.join(target)
        {
            return Some(next);
        }
    }
    None
}

/// The offset at which a partial response starts.
fn range_start(response: &Response) -> Option<u64> {
    if response.status() != StatusCode::PARTIAL_CONTENT {
        return None;
    }
    let range = response.headers().get(CONTENT_RANGE)?.to_str().ok()?;
    range.strip_prefix("bytes ")?.split('-').next()?.parse().ok()
}

/// A repository, and the manifest that a tag led to, which is not fetched twice.
struct Pinned<'a> {
    remote: &'a Remote,
    root: Digest,
    json: Vec<u8>,
}

impl manifest::Repository for Pinned<'_> {
    fn document(&self, Descriptor { digest, media_type, .. }: &Descriptor) -> Result<Option<Vec<u8>>, ImageError> {
        let get = |area| self.remote.get(&format!("{area}/{digest}"), limits::MANIFEST_BYTES);
        if *digest == self.root {
            return Ok(Some(self.json.clone()));
        }
        if media_type.is_empty() {
            return match get("blobs")? {
                Some(found) => Ok(Some(found)),
                None => get("manifests"),
            };
        }
        if MANIFEST_TYPES.contains(media_type.as_str()) { get("manifests") } else { get("blobs") }
    }

    fn layer(&self, descriptor: &Descriptor) -> Result<Option<LayerRef>, ImageError> {
        let Descriptor { digest, size, .. } = *descriptor;
        if size > limits::LAYER_BYTES {
            return Err(ImageError::Invalid(format!(
                "the layer {digest} is over the size limit of {} bytes",
                limits::LAYER_BYTES
            )));
        }
        // A foreign layer's URLs are the image's word, and are never followed.
        if descriptor.is_foreign() {
            return Ok(None);
        }
        let layer = LayerRef {
            digest,
            digest_is_inflated: false,
            size: size as i64,
            place: LayerPlace::Registry,
            location: self.remote.session.name(),
            offset: 0,
        };
        Ok(Some(layer))
    }
}
