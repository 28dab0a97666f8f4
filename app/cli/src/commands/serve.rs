//! `serve`. This is the only file of the command line that names the server.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use crate::output::write_stdout;
use anyhow::Result;
use proofline_service::config::AllowedRegistry;
use proofline_service::reports::pretty_json;
use std::net::SocketAddr;

/// Serve the API and the console
#[derive(clap::Parser)]
pub struct Serve {
    /// The address to listen on [default: 127.0.0.1:8480]
    #[arg(long, env = "PROOFLINE_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Let callers have the server pull from here [default: from nowhere]
    #[arg(long, env = "PROOFLINE_ALLOW_REGISTRY", value_name = "HOST[/PREFIX]", value_delimiter = ',')]
    allow_registry: Vec<AllowedRegistry>,
    /// Print the API's OpenAPI document, and exit
    #[arg(long)]
    openapi: bool,
    /// error, warn, info or debug. Logs go to standard error, as JSON unless that is a terminal
    #[arg(long, env = "PROOFLINE_LOG", value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

impl Command for Serve {
    fn run(self, context: &Context) -> Result<Exit> {
        if self.openapi {
            write_stdout(&pretty_json(&proofline_server::openapi_document())?)?;
            return Ok(Exit::Done);
        }
        let mut options = context.instance_options()?;
        let settings = &mut options.config.serve;
        if let Some(address) = self.listen {
            settings.listen = address;
        }
        settings.registries.extend(self.allow_registry);
        proofline_server::serve(options, self.log_level)?;
        Ok(Exit::Done)
    }
}
