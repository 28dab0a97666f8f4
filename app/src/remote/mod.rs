//! `--server`: commands that ask a server, and print what it answers as they would their own results.

mod call;
mod scans;
mod upload;

use crate::commands::Global;
use crate::config::{Config, read_text};
use crate::output;
use anyhow::{Context, Result, ensure};
use call::Call;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Certificate, Identity, Method, Url};
use std::path::PathBuf;
use std::time::Duration;

const CONNECT_PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[group(id = "remote")]
pub struct Options {
    /// Ask this Proofline server, with the token in PROOFLINE_TOKEN, and use no data directory
    #[arg(long, global = true, env = "PROOFLINE_SERVER", value_name = "URL")]
    server: Option<String>,
    /// With --server: a file that holds the token
    #[arg(long, global = true, env = "PROOFLINE_TOKEN_FILE", value_name = "FILE", hide_short_help = true)]
    token_file: Option<PathBuf>,
    /// With --server: its certificate authority, in PEM
    #[arg(long, global = true, env = "PROOFLINE_SERVER_CA", value_name = "FILE", hide_short_help = true)]
    server_ca: Option<PathBuf>,
    /// With --server: a client certificate and its key, in one PEM file
    #[arg(long, global = true, env = "PROOFLINE_CLIENT_CERT", value_name = "FILE", hide_short_help = true)]
    client_cert: Option<PathBuf>,
}

pub struct Client {
    http: reqwest::blocking::Client,
    base: Url,
    pub config: Config,
}

pub fn local_only(what: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "{what} works on a data directory; run it on the server's machine, with no --server or PROOFLINE_SERVER"
    )
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Whether no one on the network can read or change what is sent there.
pub fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

/// It follows no redirect, so credentials go where they were meant to.
pub fn client_for(url: &Url) -> reqwest::blocking::ClientBuilder {
    proofline_tls::install_provider();
    let builder = reqwest::blocking::Client::builder().redirect(reqwest::redirect::Policy::none());
    if is_loopback(url) { builder.no_proxy() } else { builder }.connect_timeout(CONNECT_PATIENCE)
}

impl Client {
    /// `None` with no `--server`.
    pub fn new(global: &Global) -> Result<Option<Self>> {
        let Options { server, token_file, server_ca, client_cert } = &global.remote;
        let Some(server) = server.as_deref().filter(|server| !server.is_empty()) else { return Ok(None) };
        let base = Url::parse(server).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.context("--server is not a URL such as https://proofline.example")?;
        ensure!(
            base.username().is_empty() && base.password().is_none(),
            "--server cannot hold a login; set PROOFLINE_TOKEN"
        );
        if !is_private(&base) {
            output::note("warning:", "--server is not https, so the token crosses the network in the clear");
        }

        let token = token_file.as_deref().map(read_text).transpose()?.or(std::env::var("PROOFLINE_TOKEN").ok());
        let token = token.filter(|token| !token.trim().is_empty());
        let token = token
            .context("--server needs a token in PROOFLINE_TOKEN or --token-file; `proofline token create` makes one")?;
        let mut authorization =
            HeaderValue::try_from(format!("Bearer {}", token.trim())).context("the token is not one line of text")?;
        authorization.set_sensitive(true);
        let mut headers = HeaderMap::from_iter([(AUTHORIZATION, authorization)]);
        if global.tenant != crate::commands::DEFAULT_TENANT {
            headers.insert(crate::serve::access::TENANT_HEADER, global.tenant.parse()?);
        }

        // An import answers when its rescoring ends, however long that takes.
        let mut builder = client_for(&base).default_headers(headers).timeout(None).tcp_keepalive(CONNECT_PATIENCE);
        if let Some(path) = server_ca {
            let bundle = Certificate::from_pem_bundle(read_text(path)?.as_bytes()).ok().filter(|all| !all.is_empty());
            builder = builder
                .tls_certs_merge(bundle.with_context(|| format!("{} holds no PEM certificate", path.display()))?);
        }
        if let Some(path) = client_cert {
            let identity = Identity::from_pem(read_text(path)?.as_bytes()).ok();
            builder = builder.identity(
                identity.with_context(|| format!("{} must hold a certificate and its key, in PEM", path.display()))?,
            );
        }
        let config = global.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        Ok(Some(Self { http: builder.build()?, base, config }))
    }

    /// The path is under the scanner's routes, unless its first part starts with a slash.
    pub fn get(&self, path: &[&str]) -> Call<'_> {
        Call::new(self, Method::GET, path)
    }

    pub fn post(&self, path: &[&str]) -> Call<'_> {
        Call::new(self, Method::POST, path)
    }
}
