//! A process's metrics, and whether it is ready.

use anyhow::Result;
use metrics::{counter, describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use proofline_core::Log;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Prometheus's text format.
pub const METRICS_MEDIA_TYPE: &str = "text/plain; version=0.0.4";
const BUCKET_SECONDS: [f64; 13] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0, 1800.0];

#[derive(Clone)]
pub struct Monitor {
    is_ready: Arc<AtomicBool>,
    metrics: PrometheusHandle,
}

impl Monitor {
    /// Starts to record the metrics of the whole process, which runs these processors.
    pub fn install(processors: &[String]) -> Result<Self> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
        start_counters(processors);
        describe_other_metrics();
        Ok(Self { is_ready: Arc::default(), metrics })
    }

    pub fn render(&self) -> String {
        self.metrics.render()
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Relaxed)
    }

    pub(crate) fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Ordering::Relaxed);
    }

    pub(crate) fn measure_lag(&self, log: &dyn Log, processors: &[String]) {
        self.metrics.run_upkeep();
        for processor in processors {
            let lags = match log.lag(processor) {
                Ok(lags) => lags,
                Err(error) => {
                    tracing::warn!(%error, "cannot measure lag");
                    return;
                }
            };
            let lag: i64 = lags.iter().map(|lag| lag.end - lag.next).sum();
            metrics::gauge!("proofline_lag_records", "processor" => processor.clone()).set(lag as f64);
        }
    }
}

/// Counters start at zero, so that an alert sees their first rise.
fn start_counters(processors: &[String]) {
    let for_each_processor = |name: &'static str, help: &'static str| {
        describe_counter!(name, help);
        for processor in processors {
            counter!(name, "processor" => processor.clone()).increment(0);
        }
    };
    for_each_processor("proofline_events_total", "Events processed, retries included");
    for_each_processor("proofline_task_restarts_total", "Tasks that started over from their last commit");
    for_each_processor("scanner_queue_enqueued_total", "Events committed to output topics");
    for_each_processor("scanner_queue_retry_total", "Events parked for a retry");
    for_each_processor("scanner_queue_deadletter_total", "Events set aside");

    let runs = |processor: &str| processors.iter().any(|name| name == processor);
    let start = |name: &'static str, help: &'static str| {
        describe_counter!(name, help);
        counter!(name).increment(0);
    };
    let go_by_markers = "scanner_analyzer_golang_heuristic_total";
    describe_counter!(go_by_markers, "Go programs told by their markers, for want of build information");
    if runs("extract") {
        start("proofline_layers_analyzed_total", "Layers streamed and analysed");
        start("scanner_layer_cache_hits_total", "Layers answered from state");
        for indicator in ["build-id", "runtime-markers"] {
            counter!(go_by_markers, "indicator" => indicator, "version_hint" => "unknown").increment(0);
        }
    }
    if runs("entropy") {
        start("scanner_file_cas_hits_total", "Files whose entropy was known by their hash");
    }
}

fn describe_other_metrics() {
    describe_counter!("scanner_artifact_bytes_total", "Bytes written to the blob store, by format");
    describe_gauge!("scanner_jobs_inflight", "Events being processed now");
    describe_gauge!("proofline_lag_records", "Records that wait for a stage, over all its workers");
    describe_histogram!("proofline_event_seconds", "Time to process one event");
    describe_histogram!("proofline_commit_seconds", "Time to commit one batch");
    describe_histogram!("scanner_scan_latency_seconds", "Time from a request to its score, in whole seconds");
    describe_histogram!("scanner_attestation_latency_seconds", "Time to sign a manifest and a proof root");
}
