//! The global options, and the one place that decides whether a command works on a data directory or asks a server.

use crate::terminal::Terminal;
use anyhow::Result;
use proofline_api::access::{DEFAULT_TENANT, parse_tenant};
use proofline_api::{Client, ClientOptions, Service, local_only};
use proofline_service::config::Config;
use proofline_service::{Instance, InstanceOptions};
use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::Arc;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct GlobalOptions {
    /// The data directory [default: ~/.local/share/proofline]
    #[arg(long, global = true, env = "PROOFLINE_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// Kafka brokers, separated by commas [default: the embedded log]
    #[arg(long, global = true, env = "PROOFLINE_BROKERS", value_name = "HOSTS")]
    brokers: Option<String>,
    /// A config file in TOML
    #[arg(long, global = true, env = "PROOFLINE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Whose scans these are
    #[arg(long, global = true, env = "PROOFLINE_TENANT", value_name = "NAME", default_value = DEFAULT_TENANT, value_parser = parse_tenant)]
    tenant: String,
    /// The private key in PEM [default: keys/signing.pem in the data directory]
    #[arg(long, global = true, env = "PROOFLINE_SIGNING_KEY", value_name = "FILE")]
    signing_key: Option<PathBuf>,
    /// Never download a feed
    #[arg(long, global = true, env = "PROOFLINE_OFFLINE", value_parser = clap::builder::FalseyValueParser::new())]
    offline: bool,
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

/// Each part is opened on first use, so a command that only checks a bundle needs no data directory and no token.
pub struct Context {
    options: GlobalOptions,
    config: OnceCell<Config>,
    instance: OnceCell<Instance>,
    client: OnceCell<Client>,
}

impl Context {
    pub fn new(options: GlobalOptions) -> Self {
        Self { options, config: OnceCell::new(), instance: OnceCell::new(), client: OnceCell::new() }
    }

    /// For a use case that works either way: the server that `--server` names, or else the data directory.
    pub fn service(&self) -> Result<&dyn Service> {
        match self.server_url() {
            Some(url) => Ok(get_or_open(&self.client, || self.connect(url))?),
            None => Ok(self.instance()?),
        }
    }

    /// For a command that only works on a data directory.
    pub fn instance(&self) -> Result<&Instance> {
        self.instance_for("this command")
    }

    /// The same for one use of a command, which `what` names in the refusal of `--server`.
    pub fn instance_for(&self, what: &str) -> Result<&Instance> {
        if self.server_url().is_some() {
            return Err(local_only(what));
        }
        get_or_open(&self.instance, || Instance::open(self.instance_options()?, Arc::new(Terminal)))
    }

    /// It takes no account of `--server`.
    pub fn instance_options(&self) -> Result<InstanceOptions> {
        let options = &self.options;
        Ok(InstanceOptions {
            config: self.config()?.clone(),
            data: options.data.clone(),
            brokers: options.brokers.clone(),
            signing_key: options.signing_key.clone(),
            tenant: options.tenant.clone(),
            offline: options.offline,
        })
    }

    pub fn config(&self) -> Result<&Config> {
        get_or_open(&self.config, || match &self.options.config {
            Some(path) => Config::load(path),
            None => Ok(Config::default()),
        })
    }

    /// An empty one, as from a variable that was set to nothing, counts as none.
    fn server_url(&self) -> Option<&str> {
        self.options.server.as_deref().filter(|url| !url.is_empty())
    }

    fn connect(&self, url: &str) -> Result<Client> {
        let options = ClientOptions {
            url,
            tenant: &self.options.tenant,
            token_file: self.options.token_file.as_deref(),
            server_ca: self.options.server_ca.as_deref(),
            client_cert: self.options.client_cert.as_deref(),
        };
        let client = Client::new(&options, Arc::new(Terminal))?;
        // A bad config file is refused before the server is asked to do anything.
        self.config()?;
        Ok(client)
    }
}

fn get_or_open<T>(cell: &OnceCell<T>, open: impl FnOnce() -> Result<T>) -> Result<&T> {
    if let Some(value) = cell.get() {
        return Ok(value);
    }
    let value = open()?;
    Ok(cell.get_or_init(|| value))
}
