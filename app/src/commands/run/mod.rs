//! `run`: a worker, until SIGTERM or SIGINT.

mod monitor;

use crate::Exit;
use crate::site::Site;
use anyhow::{Result, bail, ensure};
pub use monitor::Monitor;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::IsTerminal;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const LAG_INTERVAL: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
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

impl Run {
    pub fn run(self, site: &Site) -> Result<Exit> {
        let names = self.names(site)?;
        start_logs(self.log_level);
        // A worker that cannot reach its brokers must not look alive.
        site.log()?;
        work(site, &names, &Monitor::start(self.listen, &names)?)
    }

    fn names(&self, site: &Site) -> Result<Vec<String>> {
        let topology = site.config.topology();
        let mut names = topology.processor_names();
        if let Some(unknown) = self.processors.iter().find(|name| *name != "all" && !names.contains(name)) {
            ensure!(!topology.is_disabled(unknown), "{unknown} is not set up; add [{unknown}] to the config file");
            bail!("there is no processor called {unknown:?}; choose all, or from: {}", names.join(" "));
        }
        if !self.processors.iter().any(|name| name == "all") {
            ensure!(
                site.cluster.is_some(),
                "one process runs every processor of the embedded log: use `run all`, or --brokers"
            );
            names.retain(|name| self.processors.contains(name));
        }
        Ok(names)
    }
}

pub fn start_logs(level: tracing::Level) {
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level);
    if std::io::stderr().is_terminal() {
        logs.init()
    } else {
        logs.json().flatten_event(true).with_span_list(false).init()
    }
}

/// Set by SIGTERM or SIGINT.
pub fn stop_signal() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        // A second signal does not wait for the events in hand.
        signal_hook::flag::register_conditional_shutdown(signal, Exit::Error as i32, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }

    Ok(stop)
}

/// Runs the named processors until a signal comes.
pub fn work(site: &Site, names: &[String], monitor: &Monitor) -> Result<Exit> {
    let stop = stop_signal()?;
    if names.iter().any(|name| name == "rekor") {
        proofline_rekor::describe_metrics();
    }
    let log = site.log()?;
    let workers = match site.kafka()? {
        Some(kafka) => Some(kafka.start_workers(site.parts.processors(names)?, site.config.retry)?),
        None => None,
    };
    let mut measured = Instant::now() - LAG_INTERVAL / 2;
    while !stop.load(Ordering::Relaxed) {
        log.wait(TICK)?;
        monitor.set_ready(workers.as_ref().is_none_or(|workers| workers.are_ready()));
        if measured.elapsed() > LAG_INTERVAL {
            monitor.measure_lag(log, names);
            if let Some(Err(error)) = names.iter().any(|name| name == "catalog").then(|| crate::expiry::announce(log)) {
                tracing::warn!(%error, "cannot announce the waivers that have expired");
            }
            measured = Instant::now();
        }
    }
    tracing::info!("stopping once the events in hand are committed");
    monitor.set_ready(false);
    drop(workers);
    Ok(Exit::Done)
}
