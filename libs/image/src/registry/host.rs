//! The connection to one registry: TLS, its share of concurrent requests, retries and redirects.

use super::RegistrySettings;
use super::name::DOCKER_HUB;
use crate::ImageError;
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, HeaderValue, LOCATION, RETRY_AFTER};
use reqwest::{Certificate, Method, Url};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

pub const ATTEMPTS: u32 = 5;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
/// A longer wait is left to the log's own retries, which do not hold up the partition.
const MAX_WAIT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// For each read, not for a whole download.
const READ_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Host {
    pub name: String,
    client: Client,
    allows_http: bool,
    base: OnceLock<Url>,
    /// A host that has never answered is more likely misspelled than down.
    answered: AtomicBool,
    free_slots: Mutex<usize>,
    freed: Condvar,
}

/// The right to make one of a host's concurrent requests. Dropping it gives the right back.
pub struct Slot<'a> {
    host: &'a Host,
}

/// The value of an `Authorization` header, with the URL whose origin may see it.
#[derive(Clone, Copy)]
pub struct Authorization<'a> {
    pub meant_for: &'a Url,
    pub value: &'a HeaderValue,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        *self.host.free_slots.lock().unwrap_or_else(PoisonError::into_inner) += 1;
        self.host.freed.notify_one();
    }
}

pub fn client_builder() -> reqwest::blocking::ClientBuilder {
    proofline_tls::install_provider();
    Client::builder().user_agent(concat!("proofline/", env!("CARGO_PKG_VERSION")))
}

pub fn back_off(attempt: u32) {
    std::thread::sleep(FIRST_BACKOFF * 2u32.pow(attempt.min(ATTEMPTS)));
}

/// The innermost cause. The outer ones quote the URL, and a signed URL is a secret.
pub fn root_cause(error: reqwest::Error) -> String {
    proofline_text::root_cause(&error.without_url())
}

/// The files that are named, and those in the places where Docker and Podman look.
fn authorities(host: &str, settings: &RegistrySettings) -> Result<Vec<Certificate>, ImageError> {
    let home = std::env::var_os("HOME").map(PathBuf::from).unwrap_or_default();
    let places =
        [PathBuf::from("/etc/docker"), "/etc/containers".into(), home.join(".docker"), home.join(".config/containers")];
    let mut paths = Vec::new();
    for place in places {
        let Ok(entries) = std::fs::read_dir(place.join("certs.d").join(host)) else { continue };
        let files = entries.flatten().map(|entry| entry.path());
        paths.extend(files.filter(|path| path.extension().is_some_and(|kind| kind == "crt")));
    }
    paths.extend(settings.ca_files.iter().cloned());
    paths.extend(std::env::var_os("PROOFLINE_REGISTRY_CA").map(PathBuf::from));

    let mut certificates = Vec::new();
    for path in paths {
        let bytes = std::fs::read(&path).map_err(|error| ImageError::unreadable(&path, error))?;
        let bundle = pem_certificates(&bytes);
        if bundle.is_empty() {
            return Err(ImageError::Invalid(format!("{} holds no PEM certificate", path.display())));
        }
        certificates.extend(bundle);
    }
    Ok(certificates)
}

/// Empty for a file that is not PEM.
fn pem_certificates(bytes: &[u8]) -> Vec<Certificate> {
    let Ok(pem) = proofline_text::decode_text(bytes) else { return Vec::new() };
    Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default()
}

impl Host {
    pub fn new(name: &str, settings: &RegistrySettings) -> Result<Self, ImageError> {
        let url = Url::parse(&format!("https://{name}"))
            .map_err(|error| ImageError::Invalid(format!("{name} is not a host: {error}")))?;
        let address = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let is_loopback =
            address == "localhost" || address.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback());
        let mut builder = client_builder()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(READ_TIMEOUT)
            .tls_certs_merge(authorities(name, settings)?);
        if is_loopback {
            builder = builder.no_proxy();
        }
        let client = builder
            .build()
            .map_err(|error| ImageError::Invalid(format!("cannot set up TLS for {name}: {}", root_cause(error))))?;
        Ok(Self {
            name: name.into(),
            client,
            allows_http: is_loopback || settings.plain_http.iter().any(|host| host.eq_ignore_ascii_case(name)),
            base: OnceLock::new(),
            answered: AtomicBool::new(false),
            free_slots: Mutex::new(settings.concurrency.get()),
            freed: Condvar::new(),
        })
    }

    pub fn slot(&self) -> Slot<'_> {
        let free = self.free_slots.lock().unwrap_or_else(PoisonError::into_inner);
        let mut free = self.freed.wait_while(free, |free| *free == 0).unwrap_or_else(PoisonError::into_inner);
        *free -= 1;
        Slot { host: self }
    }

    /// The URL of the API. Plain HTTP is used only where it is allowed and the host does not speak TLS at all.
    pub fn base(&self) -> Result<&Url, ImageError> {
        if let Some(base) = self.base.get() {
            return Ok(base);
        }
        let base = self.find_base()?;
        Ok(self.base.get_or_init(|| base))
    }

    fn find_base(&self) -> Result<Url, ImageError> {
        let authority = if self.name == DOCKER_HUB { "registry-1.docker.io" } else { &self.name };
        let url = |scheme| Url::parse(&format!("{scheme}://{authority}/v2/")).map_err(ImageError::invalid);
        let https = url("https")?;
        if !self.allows_http {
            return Ok(https);
        }
        let Err(error) = self.client.get(https.clone()).send() else { return Ok(https) };
        // A host with a bad certificate does speak TLS, so it is not tried without.
        if let ImageError::Invalid(why) = self.failure(error)
            && why.contains("certificate")
        {
            return Err(ImageError::Invalid(why));
        }
        let http = url("http")?;
        self.client.get(http.clone()).send().map_err(|error| self.failure(error))?;
        Ok(http)
    }

    fn failure(&self, error: reqwest::Error) -> ImageError {
        let name = &self.name;
        let cause = root_cause(error);
        let is_absent = ["lookup address", "refused", "unreachable", "tunnel"].iter().any(|word| cause.contains(word));
        let advice = if cause.contains("certificate") {
            "name its certificate authority's PEM file in PROOFLINE_REGISTRY_CA"
        } else if cause.contains("corrupt message") {
            "if it has no TLS, list it under registry.plain_http in the config file"
        } else if is_absent && !self.answered.load(Relaxed) {
            "check the image's name and the network"
        } else {
            return ImageError::Unavailable(format!("cannot reach the registry {name}: {cause}"));
        };
        ImageError::Invalid(format!("cannot reach the registry {name}: {cause}; {advice}"))
    }

    /// Follows redirects, and sends `authorization` only to the origin that it is for.
    pub fn send(
        &self,
        method: &Method,
        mut url: Url,
        authorization: Option<Authorization>,
        finish: &dyn Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response, ImageError> {
        for _ in 0..MAX_REDIRECTS {
            if url.scheme() != "https" && self.base()?.scheme() == "https" {
                return Err(ImageError::Invalid(format!(
                    "the registry {} points to an address with no TLS",
                    self.name
                )));
            }
            let response = self.send_with_retries(&|| {
                let request = finish(self.client.request(method.clone(), url.clone()));
                match authorization {
                    Some(Authorization { meant_for, value }) if meant_for.origin() == url.origin() => {
                        request.header(AUTHORIZATION, value)
                    }
                    _ => request,
                }
            })?;
            // A POST may carry a login in its body, so it is never sent on.
            if !response.status().is_redirection() || method == Method::POST {
                return Ok(response);
            }
            let location = response.headers().get(LOCATION);
            match location.and_then(|location| url.join(location.to_str().ok()?).ok()) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(ImageError::Invalid(format!("the registry {} redirects more than {MAX_REDIRECTS} times", self.name)))
    }

    /// Tries again after a 429, a 5xx or a broken connection.
    fn send_with_retries(&self, request: &dyn Fn() -> RequestBuilder) -> Result<Response, ImageError> {
        let mut attempt = 0;
        loop {
            let sent = request().send();
            self.answered.fetch_or(sent.is_ok(), Relaxed);
            let (error, wait) = match sent {
                Ok(response) if !matches!(response.status().as_u16(), 408 | 429 | 500 | 502..) => return Ok(response),
                Ok(response) => {
                    let hint = if response.status() == 429 { "; a login may raise its rate limit" } else { "" };
                    let error = format!("the registry {} keeps answering {}{hint}", self.name, response.status());
                    (ImageError::Unavailable(error), retry_after(&response))
                }
                Err(error) if error.is_timeout() => return Err(self.failure(error)),
                Err(error) => (self.failure(error), None),
            };
            attempt += 1;
            if attempt == ATTEMPTS
                || matches!(error, ImageError::Invalid(_))
                || wait.is_some_and(|wait| wait > MAX_WAIT)
            {
                return Err(error);
            }
            match wait {
                Some(wait) => std::thread::sleep(wait),
                None => back_off(attempt - 1),
            }
        }
    }
}

fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = value.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = httpdate::parse_http_date(value).ok()?;
    date.duration_since(SystemTime::now()).ok()
}
