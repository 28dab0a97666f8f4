//! A server's address, and the credentials that go with each request.

use crate::access::DEFAULT_TENANT;
use crate::protocol::TENANT_HEADER;
use crate::reporter::Reporter;
use anyhow::{Context, Result, bail, ensure};
use proofline_text::read_text;
use reqwest::blocking::ClientBuilder;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Certificate, Identity, Url};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

pub struct ClientOptions<'a> {
    pub url: &'a str,
    pub tenant: &'a str,
    /// Without it, the token is in the variable `PROOFLINE_TOKEN`.
    pub token_file: Option<&'a Path>,
    /// The server's certificate authority, in PEM.
    pub server_ca: Option<&'a Path>,
    /// A client certificate and its key, in one PEM file.
    pub client_cert: Option<&'a Path>,
}

pub struct Client {
    pub(super) http: reqwest::blocking::Client,
    pub(super) base: Url,
    pub(super) reporter: Arc<dyn Reporter>,
}

impl Client {
    pub fn new(options: &ClientOptions, reporter: Arc<dyn Reporter>) -> Result<Self> {
        let base = parse_server_url(options.url)?;
        if !is_private(&base) {
            reporter.warn("--server is not https, so the token crosses the network in the clear");
        }
        let mut headers = HeaderMap::new();
        headers.insert(AUTHORIZATION, authorization(options.token_file)?);
        if options.tenant != DEFAULT_TENANT {
            headers.insert(TENANT_HEADER, options.tenant.parse()?);
        }

        // There is no time-out, since an import answers only when its rescoring ends.
        let mut builder = client_builder(&base).default_headers(headers).timeout(None).tcp_keepalive(CONNECT_TIMEOUT);
        if let Some(path) = options.server_ca {
            let certificates = Certificate::from_pem_bundle(read_text(path)?.as_bytes()).unwrap_or_default();
            ensure!(!certificates.is_empty(), "{} holds no PEM certificate", path.display());
            builder = builder.tls_certs_merge(certificates);
        }
        if let Some(path) = options.client_cert {
            let Ok(identity) = Identity::from_pem(read_text(path)?.as_bytes()) else {
                bail!("{} must hold a certificate and its key, in PEM", path.display());
            };
            builder = builder.identity(identity);
        }
        Ok(Self { http: builder.build()?, base, reporter })
    }
}

fn parse_server_url(text: &str) -> Result<Url> {
    let url = match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => bail!("--server is not a URL such as https://proofline.example"),
    };
    ensure!(url.username().is_empty() && url.password().is_none(), "--server cannot hold a login; set PROOFLINE_TOKEN");
    Ok(url)
}

fn authorization(token_file: Option<&Path>) -> Result<HeaderValue> {
    let token = match token_file {
        Some(path) => read_text(path)?,
        None => std::env::var("PROOFLINE_TOKEN").unwrap_or_default(),
    };
    let token = token.trim();
    ensure!(
        !token.is_empty(),
        "--server needs a token in PROOFLINE_TOKEN or --token-file; `proofline token create` makes one"
    );
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).context("the token is not one line of text")?;
    value.set_sensitive(true);
    Ok(value)
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Whether no one on the network can read or change what is sent there.
pub fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

/// For a client that follows no redirect, so that credentials go where they were meant to.
pub fn client_builder(url: &Url) -> ClientBuilder {
    proofline_tls::install_provider();
    let builder = ClientBuilder::new().redirect(reqwest::redirect::Policy::none()).connect_timeout(CONNECT_TIMEOUT);
    if is_loopback(url) { builder.no_proxy() } else { builder }
}
