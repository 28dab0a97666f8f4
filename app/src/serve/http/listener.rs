//! Connections, with or without TLS.

use crate::config::read_text;
use crate::serve::settings::Tls;
use crate::serve::{Server, Settings};
use anyhow::{Context, Result, ensure};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use proofline_schemas::Digest;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::server::WebPkiClientVerifier;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;

/// Below the usual limit of 1,024 open files, with room for the database's own.
const MAX_CONNECTIONS: u32 = 512;
/// For a handshake, for a request's headers, and for the next request on an idle connection.
const PATIENCE: Duration = Duration::from_secs(20);
const MAX_HEADER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Default)]
pub struct Peer {
    pub address: Option<IpAddr>,
    pub certificate: Option<Digest>,
}

pub struct Listener {
    socket: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
}

pub struct Running {
    runtime: tokio::runtime::Runtime,
    stop: watch::Sender<bool>,
    slots: Arc<Semaphore>,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).map_while(Result::ok).collect();
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

fn acceptor(Tls { certificate, key, client_ca }: &Tls) -> Result<TlsAcceptor> {
    #[allow(deprecated, reason = "the other provider is minutes of C to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let clients = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authority) => {
            let mut roots = rustls::RootCertStore::empty();
            certificates(authority)?.into_iter().try_for_each(|root| roots.add(root))?;
            // A health check has no certificate. Every other route asks for it.
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .allow_unauthenticated()
                .build()?
        }
    };
    let secret = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes());
    let secret =
        secret.ok().with_context(|| format!("{} holds no private key in PEM, or an encrypted one", key.display()))?;
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates(certificate)?, secret)
        .with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?;
    Ok(Arc::new(config).into())
}

impl Listener {
    pub fn bind(Settings { listen, tls, public_url, .. }: &Settings) -> Result<Self> {
        let tls = tls.as_ref().map(acceptor).transpose()?;
        let socket = std::net::TcpListener::bind(listen);
        let socket =
            socket.with_context(|| format!("cannot listen on {listen}; choose another address with --listen"))?;
        if tls.is_none()
            && !listen.ip().is_loopback()
            && !public_url.as_ref().is_some_and(|url| url.starts_with("https:"))
        {
            tracing::warn!(
                "tokens will cross the network in the clear; set [serve.tls], or public_url behind a proxy with TLS"
            );
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket, tls })
    }

    pub fn url(&self, settings: &Settings) -> Result<String> {
        Ok(settings.url(self.socket.local_addr()?))
    }

    pub fn start(self, server: &Arc<Server>) -> Result<Running> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let socket = runtime.block_on(async { tokio::net::TcpListener::from_std(self.socket) })?;
        let (router, (stop, stopped)) = (super::router(server), watch::channel(false));
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
        runtime.spawn(accept(socket, self.tls, router, slots.clone(), stopped));
        Ok(Running { runtime, stop, slots })
    }
}

impl Running {
    /// Takes no new request, and lets those in hand finish.
    pub fn stop(self, patience: Duration) {
        self.stop.send_replace(true);
        let idle = async { tokio::time::timeout(patience, self.slots.acquire_many(MAX_CONNECTIONS)).await.is_ok() };
        let rest = if self.runtime.block_on(idle) { patience } else { Duration::ZERO };
        self.runtime.shutdown_timeout(rest);
    }
}

async fn accept(
    socket: tokio::net::TcpListener,
    tls: Option<TlsAcceptor>,
    router: axum::Router,
    slots: Arc<Semaphore>,
    mut stopped: watch::Receiver<bool>,
) {
    loop {
        let (slot, accepted) = tokio::select! {
            next = async { (slots.clone().acquire_owned().await, socket.accept().await) } => next,
            _ = stopped.changed() => return,
        };
        let Ok((stream, address)) = accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"))
        else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let peer = Peer { address: Some(address.ip()), certificate: None };
        let (tls, router, stopped) = (tls.clone(), router.clone(), stopped.clone());
        tokio::spawn(async move {
            let _slot = slot;
            let Some(tls) = tls else { return converse(Box::new(stream), peer, router, stopped).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
                let certificate =
                    stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|der| Digest::of(der));
                converse(Box::new(stream), Peer { certificate, ..peer }, router, stopped).await;
            }
        });
    }
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

async fn converse(stream: Box<dyn Stream>, peer: Peer, router: axum::Router, mut stopped: watch::Receiver<bool>) {
    let routes = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        routes.call(request)
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEADER_BYTES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = connection.as_mut() => {}
        _ = stopped.changed() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
