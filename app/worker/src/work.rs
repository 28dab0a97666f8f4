//! Runs processors until SIGTERM or SIGINT.

use crate::monitor::Monitor;
use crate::probes;
use anyhow::{Result, bail, ensure};
use proofline_service::signals::StopSignal;
use proofline_service::{Instance, waiver_expiry};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const LAG_INTERVAL: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);
/// Stands for every processor.
const ALL: &str = "all";

/// The processors that a user's names stand for, in the order of the flow.
pub fn choose_processors(instance: &Instance, asked: &[String]) -> Result<Vec<String>> {
    let topology = instance.config.topology();
    let mut names = topology.processor_names();
    if let Some(unknown) = asked.iter().find(|name| *name != ALL && !names.contains(name)) {
        ensure!(!topology.is_disabled(unknown), "{unknown} is not set up; add [{unknown}] to the config file");
        bail!("there is no processor called {unknown:?}; choose all, or from: {}", names.join(" "));
    }
    if !asked.iter().any(|name| name == ALL) {
        ensure!(
            instance.is_on_kafka(),
            "one process runs every processor of the embedded log: use `run all`, or --brokers"
        );
        names.retain(|name| asked.contains(name));
    }
    Ok(names)
}

/// Runs the processors, with a listener of their own for metrics and health checks.
pub fn run_worker(instance: &Instance, processors: &[String], listen: Option<SocketAddr>) -> Result<()> {
    // A worker that cannot reach its brokers must not look alive.
    instance.log()?;
    let listener = probes::bind(listen)?;
    let monitor = Monitor::install(processors)?;
    probes::serve(listener, &monitor)?;
    work_until_stopped(instance, processors, &monitor)
}

pub fn work_until_stopped(instance: &Instance, processors: &[String], monitor: &Monitor) -> Result<()> {
    let stop = StopSignal::register()?;
    let runs = |processor: &str| processors.iter().any(|name| name == processor);
    if runs("rekor") {
        proofline_rekor::describe_metrics();
    }
    let log = instance.log()?;
    // The embedded log needs no workers: waiting on it runs its processors.
    let workers = match instance.kafka()? {
        Some(kafka) => Some(kafka.start_workers(instance.factory.processors(processors)?, instance.config.retry)?),
        None => None,
    };
    let mut last_measured = Instant::now() - LAG_INTERVAL / 2;
    while !stop.is_set() {
        log.wait(TICK)?;
        monitor.set_ready(workers.as_ref().is_none_or(|workers| workers.are_ready()));
        if last_measured.elapsed() > LAG_INTERVAL {
            monitor.measure_lag(log, processors);
            if runs("catalog")
                && let Err(error) = waiver_expiry::announce(log)
            {
                tracing::warn!(%error, "cannot announce the waivers that have expired");
            }
            last_measured = Instant::now();
        }
    }
    tracing::info!("stopping once the events in hand are committed");
    monitor.set_ready(false);
    drop(workers);
    Ok(())
}
