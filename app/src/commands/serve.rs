//! `serve`.

use crate::Exit;
use crate::output::{self, Destination};
use crate::serve::{self, Repositories};
use crate::site::Site;
use anyhow::Result;
use std::net::SocketAddr;

#[derive(clap::Args)]
pub struct Serve {
    /// The address to listen on [default: 127.0.0.1:8480]
    #[arg(long, env = "PROOFLINE_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Let callers have the server pull from here [default: from nowhere]
    #[arg(long, env = "PROOFLINE_ALLOW_REGISTRY", value_name = "HOST[/PREFIX]", value_delimiter = ',')]
    allow_registry: Vec<Repositories>,
    /// Print the API's OpenAPI document, and exit
    #[arg(long)]
    openapi: bool,
    /// error, warn, info or debug. Logs go to standard error, as JSON unless that is a terminal
    #[arg(long, env = "PROOFLINE_LOG", value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

impl Serve {
    pub fn run(self, open: &dyn Fn() -> Result<Site>) -> Result<Exit> {
        if self.openapi {
            return Destination::default().write(&output::json(&serve::openapi::document())?).map(|()| Exit::Done);
        }
        let mut site = open()?;
        let settings = &mut site.config.serve;
        settings.listen = self.listen.unwrap_or(settings.listen);
        settings.registries.extend(self.allow_registry);
        super::run::start_logs(self.log_level);
        serve::serve(site)
    }
}
