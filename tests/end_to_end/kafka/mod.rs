//! The same topology on a real Apache Kafka broker.

mod contract;
mod faults;
mod operation;

use crate::harness::servers::{Process, brokers, free_address, http};
use crate::harness::*;
use proofline_kafka::{Cluster, KafkaLog};
use proofline_schemas::RequestId;
use std::collections::BTreeMap;

const PROCESSORS: [&str; 9] =
    ["resolve", "extract", "entropy", "graph", "feeds", "uncertainty", "score", "ledger", "catalog"];

fn unique_prefix() -> String {
    format!("t{}.", &RequestId(proofline_proof::keys::random_bytes().unwrap()).hex()[..10])
}

/// A dead worker is noticed sooner than by default. A broker that we did not start may allow no less than six seconds.
fn client_settings() -> BTreeMap<String, String> {
    let is_ours = std::env::var_os("PROOFLINE_TEST_BROKERS").is_none() && !cfg!(feature = "testcontainers");
    let session = if is_ours { "4000" } else { "6000" };
    let settings =
        [("session.timeout.ms", session), ("max.poll.interval.ms", "6000"), ("heartbeat.interval.ms", "400")];
    settings.map(|(key, value)| (key.to_owned(), value.to_owned())).into()
}

/// Proofline's topics under a new prefix, and a sandbox whose commands use them.
pub struct Deployment {
    pub sandbox: Sandbox,
    brokers: String,
    pub prefix: String,
}

pub struct Worker {
    pub process: Process,
    pub address: String,
}

impl Deployment {
    pub fn new() -> Self {
        Self::on(Sandbox::new(), brokers(), "", 2)
    }

    /// `extra` is added to the config file.
    pub fn on(mut sandbox: Sandbox, brokers: &str, extra: &str, partitions: u32) -> Self {
        let prefix = unique_prefix();
        let key = text(sandbox.path("signing.pem"));
        let client: String = client_settings().iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let retry = "[retry]\nfirst_backoff_ms = 200\nmax_backoff_ms = 1000";
        let config =
            format!("signing_key = '{key}'\n{extra}\n{retry}\n[kafka]\nprefix = '{prefix}'\n[kafka.client]\n{client}");
        sandbox.environment.extend([
            ("PROOFLINE_CONFIG", sandbox.write("config.toml", config)),
            ("PROOFLINE_BROKERS", brokers.to_owned()),
        ]);
        sandbox.run(&["keys", "generate"]).ok();
        sandbox.run(&["topology", "apply", "--partitions", &partitions.to_string()]).ok();
        Self { sandbox, brokers: brokers.to_owned(), prefix }
    }

    /// Starts a worker with the data directory `data`. Its log is `NAME.log`.
    pub fn worker(&self, name: &str, processors: &[&str], data: &str) -> Worker {
        let address = free_address();
        let data = text(self.sandbox.path(data));
        let mut command = self.sandbox.command(&[&["run", "--listen", &address, "--data", &data], processors].concat());
        Worker { process: Process::start(&mut command, &self.sandbox.path(&format!("{name}.log"))), address }
    }

    fn worker_log(&self, name: &str) -> String {
        std::fs::read_to_string(self.sandbox.path(&format!("{name}.log"))).unwrap()
    }

    pub fn log(&self) -> KafkaLog {
        let cluster = Cluster::new(self.brokers.clone(), &self.prefix, BTreeMap::new());
        KafkaLog::connect(cluster, proofline_core::Topology::standard(), &self.sandbox.path("observer")).unwrap()
    }

    /// The proof root of each finished scan, by its id.
    fn roots(sandbox: &Sandbox) -> BTreeMap<String, String> {
        let scans = sandbox.json(&["score", "list"]);
        items(&scans).iter().map(|scan| (string(&scan["scanId"]).into(), string(&scan["proofRoot"]).into())).collect()
    }
}

impl Worker {
    pub fn ready(self) -> Self {
        eventually("a worker to be ready", 120, || self.is_ready().then_some(()));
        self
    }

    fn is_ready(&self) -> bool {
        http("GET", &self.address, "/readyz").is_some_and(|response| response.status == 200)
    }

    /// A metric, summed over its labels.
    pub fn total(&self, name: &str) -> f64 {
        let metrics = http("GET", &self.address, "/metrics").unwrap().body;
        let series = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let values: Vec<f64> = series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
        assert!(!values.is_empty(), "there is no metric {name}");
        values.iter().sum()
    }
}
