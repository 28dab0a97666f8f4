//! A worker's metrics and health checks, over HTTP.

use anyhow::{Context, Result};
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::{Router, routing::get};
use metrics::{describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use proofline_core::Log;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const SECONDS: [f64; 13] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0, 1800.0];

#[derive(Clone)]
pub struct Monitor {
    ready: Arc<AtomicBool>,
    metrics: PrometheusHandle,
}

impl Monitor {
    /// Records metrics, and serves nothing.
    pub fn new(processors: &[String]) -> Result<Self> {
        let metrics = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
        describe(processors);
        Ok(Self { ready: Arc::default(), metrics })
    }

    pub fn start(address: Option<SocketAddr>, processors: &[String]) -> Result<Self> {
        let listener = match address {
            Some(address) => TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?,
            None => TcpListener::bind("127.0.0.1:9464").or_else(|_| TcpListener::bind("127.0.0.1:0"))?,
        };
        listener.set_nonblocking(true)?;
        tracing::info!(address = %listener.local_addr()?, "serving /metrics, /healthz and /readyz");
        let monitor = Self::new(processors)?;
        let (probed, scraped) = (monitor.clone(), monitor.clone());
        let readiness = async move || match probed.is_ready() {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "joining, restoring or stopping\n"),
        };
        let routes = Router::new()
            .route("/metrics", get(async move || ([(CONTENT_TYPE, "text/plain; version=0.0.4")], scraped.render())))
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(readiness));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::spawn(move || {
            runtime.block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await })
        });
        Ok(monitor)
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        self.metrics.render()
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Ordering::Relaxed);
    }

    pub fn measure_lag(&self, log: &dyn Log, processors: &[String]) {
        self.metrics.run_upkeep();
        for processor in processors {
            match log.lag(processor) {
                Ok(lags) => {
                    let lag: i64 = lags.iter().map(|lag| lag.end - lag.next).sum();
                    metrics::gauge!("proofline_lag_records", "processor" => processor.clone()).set(lag as f64);
                }
                Err(error) => return tracing::warn!(%error, "cannot measure lag"),
            }
        }
    }
}

/// Counters start at zero, so that an alert sees their first rise.
fn describe(processors: &[String]) {
    let by_processor = [
        ("proofline_events_total", "Events processed, retries included"),
        ("proofline_task_restarts_total", "Tasks that started over from their last commit"),
        ("scanner_queue_enqueued_total", "Events committed to output topics"),
        ("scanner_queue_retry_total", "Events parked for a retry"),
        ("scanner_queue_deadletter_total", "Events set aside"),
    ];
    for (name, help) in by_processor {
        describe_counter!(name, help);
        processors.iter().for_each(|processor| metrics::counter!(name, "processor" => processor.clone()).increment(0));
    }
    let by_stage = [
        ("extract", "proofline_layers_analyzed_total", "Layers streamed and analysed"),
        ("extract", "scanner_layer_cache_hits_total", "Layers answered from state"),
        ("entropy", "scanner_file_cas_hits_total", "Files whose entropy was known by their hash"),
    ];
    for (_, name, help) in by_stage.into_iter().filter(|(stage, ..)| processors.iter().any(|name| name == stage)) {
        describe_counter!(name, help);
        metrics::counter!(name).increment(0);
    }
    let by_markers = "scanner_analyzer_golang_heuristic_total";
    describe_counter!(by_markers, "Go programs told by their markers, for want of build information");
    for indicator in
        ["build-id", "runtime-markers"].into_iter().filter(|_| processors.iter().any(|name| name == "extract"))
    {
        metrics::counter!(by_markers, "indicator" => indicator, "version_hint" => "unknown").increment(0);
    }
    describe_counter!("scanner_artifact_bytes_total", "Bytes written to the blob store, by format");
    describe_gauge!("scanner_jobs_inflight", "Events being processed now");
    describe_gauge!("proofline_lag_records", "Records that wait for a stage, over all its workers");
    describe_histogram!("proofline_event_seconds", "Time to process one event");
    describe_histogram!("proofline_commit_seconds", "Time to commit one batch");
    describe_histogram!("scanner_scan_latency_seconds", "Time from a request to its score, in whole seconds");
    describe_histogram!("scanner_attestation_latency_seconds", "Time to sign a manifest and a proof root");
}
