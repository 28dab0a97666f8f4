//! Connections, with or without TLS.

mod tls;

use anyhow::{Context, Result};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use proofline_schemas::Digest;
use proofline_service::config::ServeSettings;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;

/// Below the usual limit of 1,024 open files, with room for the database's own.
const MAX_CONNECTIONS: u32 = 512;
/// For a handshake, for a request's headers, and for the next request on an idle connection.
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_HEADER_BYTES: usize = 64 << 10;

/// The other end of a connection.
#[derive(Clone, Copy, Default)]
pub struct Peer {
    pub address: Option<IpAddr>,
    /// The hash of a client certificate that TLS has verified.
    pub certificate: Option<Digest>,
}

pub struct Listener {
    socket: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
}

/// A listener that is serving.
pub struct Connections {
    runtime: tokio::runtime::Runtime,
    stop: watch::Sender<bool>,
    /// Each open connection holds one permit.
    permits: Arc<Semaphore>,
}

/// What each connection needs.
#[derive(Clone)]
struct ConnectionHandler {
    tls: Option<TlsAcceptor>,
    router: axum::Router,
    stopped: watch::Receiver<bool>,
}

impl Listener {
    pub fn bind(ServeSettings { listen, tls, public_url, .. }: &ServeSettings) -> Result<Self> {
        let tls = tls.as_ref().map(tls::acceptor).transpose()?;
        let socket = std::net::TcpListener::bind(listen)
            .with_context(|| format!("cannot listen on {listen}; choose another address with --listen"))?;
        let is_behind_tls_proxy = public_url.as_ref().is_some_and(|url| url.starts_with("https:"));
        if tls.is_none() && !listen.ip().is_loopback() && !is_behind_tls_proxy {
            tracing::warn!(
                "tokens will cross the network in the clear; set [serve.tls], or public_url behind a proxy with TLS"
            );
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket, tls })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    pub fn start(self, router: axum::Router) -> Result<Connections> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let socket = runtime.block_on(async { TcpListener::from_std(self.socket) })?;
        let (stop, stopped) = watch::channel(false);
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
        runtime.spawn(accept(socket, permits.clone(), ConnectionHandler { tls: self.tls, router, stopped }));
        Ok(Connections { runtime, stop, permits })
    }
}

impl Connections {
    /// Takes no new request, and lets those in hand finish.
    pub fn stop(self, timeout: Duration) {
        self.stop.send_replace(true);
        let all_closed =
            async { tokio::time::timeout(timeout, self.permits.acquire_many(MAX_CONNECTIONS)).await.is_ok() };
        let time_for_handlers = if self.runtime.block_on(all_closed) { timeout } else { Duration::ZERO };
        self.runtime.shutdown_timeout(time_for_handlers);
    }
}

async fn accept(socket: TcpListener, permits: Arc<Semaphore>, mut handler: ConnectionHandler) {
    loop {
        let (permit, accepted) = tokio::select! {
            next = async { (permits.clone().acquire_owned().await, socket.accept().await) } => next,
            _ = handler.stopped.changed() => return,
        };
        match accepted {
            Ok((stream, address)) => {
                let handler = handler.clone();
                tokio::spawn(async move {
                    handler.handle(stream, address.ip()).await;
                    drop(permit);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

impl ConnectionHandler {
    async fn handle(self, stream: TcpStream, address: IpAddr) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else {
            return self.serve_http(Box::new(stream), Peer { address: Some(address), certificate: None }).await;
        };
        let Ok(Ok(stream)) = tokio::time::timeout(TIMEOUT, tls.accept(stream)).await else { return };
        let (_, session) = stream.get_ref();
        let certificate = session.peer_certificates().and_then(<[_]>::first).map(|der| Digest::of(der));
        self.serve_http(Box::new(stream), Peer { address: Some(address), certificate }).await;
    }

    async fn serve_http(mut self, stream: Box<dyn Stream>, peer: Peer) {
        let routes = TowerToHyperService::new(self.router);
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer);
            routes.call(request)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(TIMEOUT).max_buf_size(MAX_HEADER_BYTES);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            _ = connection.as_mut() => {}
            _ = self.stopped.changed() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
    }
}
