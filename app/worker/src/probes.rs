//! A worker's `/metrics`, `/healthz` and `/readyz`.

use crate::monitor::{METRICS_MEDIA_TYPE, Monitor};
use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::{Router, routing::get};
use std::net::{SocketAddr, TcpListener};

/// With no address, it takes the usual port on loopback, or else any free one.
pub fn bind(address: Option<SocketAddr>) -> Result<TcpListener> {
    let listener = match address {
        Some(address) => TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?,
        None => TcpListener::bind("127.0.0.1:9464").or_else(|_| TcpListener::bind("127.0.0.1:0"))?,
    };
    listener.set_nonblocking(true)?;
    tracing::info!(address = %listener.local_addr()?, "serving /metrics, /healthz and /readyz");
    Ok(listener)
}

/// Serves on a thread of its own, until the process ends.
pub fn serve(listener: TcpListener, monitor: &Monitor) -> Result<()> {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .with_state(monitor.clone());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::spawn(move || {
        runtime.block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await })
    });
    Ok(())
}

async fn metrics(State(monitor): State<Monitor>) -> impl IntoResponse {
    ([(CONTENT_TYPE, METRICS_MEDIA_TYPE)], monitor.render())
}

async fn readiness(State(monitor): State<Monitor>) -> impl IntoResponse {
    if monitor.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "joining, restoring or stopping\n")
    }
}
