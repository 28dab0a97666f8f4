//! Starts the server, and stops it.

use crate::listener::Listener;
use crate::reporters::LogReporter;
use crate::state::Server;
use crate::{router, schedules};
use anyhow::Result;
use proofline_api::access::Scope;
use proofline_service::{Instance, InstanceOptions, tokens};
use proofline_worker::{Monitor, start_logs, work_until_stopped};
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long the requests and scheduled tasks in hand get to finish once the server is told to stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves until SIGTERM or SIGINT. With the embedded log it runs every processor too.
pub fn serve(options: InstanceOptions, log_level: tracing::Level) -> Result<()> {
    let instance = Instance::open(options, Arc::new(LogReporter))?;
    start_logs(log_level);
    let settings = &instance.config.serve;
    let listener = Listener::bind(settings)?;
    let log = instance.log()?;
    let processors = if instance.is_on_kafka() { Vec::new() } else { log.topology().processor_names() };
    let server = Arc::new(Server::new(instance.clone(), Monitor::install(&processors)?)?);
    // Whatever is wrong with the key or the data directory stops the server now, and not at the first request.
    log.wait(Duration::ZERO)?;

    let greeting = greeting(&instance, &settings.url(listener.address()?))?;
    let connections = listener.start(router::router(&server))?;
    let tasks = schedules::start(&server)?;
    std::io::stdout().write_all(greeting.as_bytes())?;

    let result = work_until_stopped(&instance, &processors, &server.monitor);
    server.begin_stopping();
    let deadline = Instant::now() + STOP_TIMEOUT;
    connections.stop(STOP_TIMEOUT);
    while tasks.iter().any(|task| !task.is_finished()) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    result
}

/// A server that has no token yet prints a sign-in link.
fn greeting(instance: &Instance, url: &str) -> Result<String> {
    let mut greeting = format!("Proofline is at {url}\n");
    if tokens::of_all_tenants(instance)?.is_empty() {
        let link = tokens::sign_in_link(instance, url, Scope::ALL.into())?;
        greeting += &format!("Sign in with this link, which works once: {link}\n");
    }
    Ok(greeting)
}
