//! The cryptography behind every TLS client and server.

/// Call it before making one. A second call does nothing.
pub fn install_provider() {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds and needs no CMake")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}
