//! The server's side of TLS.

use anyhow::{Context, Result, bail, ensure};
use proofline_service::config::Tls;
use proofline_text::read_text;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::server::WebPkiClientVerifier;
use std::path::Path;
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub fn acceptor(Tls { certificate, key, client_ca }: &Tls) -> Result<TlsAcceptor> {
    #[allow(deprecated, reason = "the other provider is minutes of C to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let client_verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authority) => {
            let mut roots = rustls::RootCertStore::empty();
            for root in read_certificates(authority)? {
                roots.add(root)?;
            }
            // A health check has no certificate. Every other route asks for it.
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .allow_unauthenticated()
                .build()?
        }
    };
    let Ok(private_key) = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes()) else {
        bail!("{} holds no private key in PEM, or an encrypted one", key.display());
    };
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(client_verifier)
        .with_single_cert(read_certificates(certificate)?, private_key)
        .with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?;
    Ok(Arc::new(config).into())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = read_text(path)?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect();
    ensure!(!certificates.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(certificates)
}
