//! `run`.

use crate::command::Command;
use crate::context::Context;
use crate::exit::Exit;
use anyhow::Result;
use proofline_worker::{choose_processors, run_worker, start_logs};
use std::net::SocketAddr;

/// Run processors until told to stop
#[derive(clap::Parser)]
pub struct Run {
    /// `all`, or any of: resolve extract entropy graph feeds uncertainty score ledger catalog, and an optional one
    /// that the config file sets up
    #[arg(required = true, value_name = "PROCESSOR")]
    processors: Vec<String>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:9464, or a free port]
    #[arg(long, env = "PROOFLINE_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// error, warn, info or debug. Logs go to standard error, as JSON unless that is a terminal
    #[arg(long, env = "PROOFLINE_LOG", value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

impl Command for Run {
    fn run(self, context: &Context) -> Result<Exit> {
        let instance = context.instance()?;
        let processors = choose_processors(instance, &self.processors)?;
        start_logs(self.log_level);
        run_worker(instance, &processors, self.listen)?;
        Ok(Exit::Done)
    }
}
