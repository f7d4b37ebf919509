//! TLS between peers. The certificate shows that a peer is the one at its address; the shared
//! secret, that it belongs to the cluster.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::config::TlsFiles;

#[derive(Debug, thiserror::Error)]
pub enum PeerTlsError {
    #[error("`cluster.tls`: it needs ca_file, cert_file and key_file")]
    Incomplete,
    #[error("`cluster.tls`: TLS is not available")]
    NoProvider,
    #[error("`cluster.tls`: {0}")]
    Pem(#[from] pem::Error),
    #[error("`cluster.tls`: {0}")]
    Rejected(#[from] rustls::Error),
}

pub fn acceptor_and_connector(
    files: &TlsFiles,
) -> Result<(TlsAcceptor, TlsConnector), PeerTlsError> {
    let (ca, (chain, key)) =
        files.ca.as_ref().zip(files.identity.as_ref()).ok_or(PeerTlsError::Incomplete)?;
    let certificates =
        |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    pingora_core::tls::install_default_crypto_provider();
    let provider = CryptoProvider::get_default().ok_or(PeerTlsError::NoProvider)?;
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            certificates(chain)?,
            PrivateKeyDer::from_pem_slice(key.reveal().as_bytes())?,
        )?;
    let mut roots = RootCertStore::empty();
    certificates(ca)?.into_iter().try_for_each(|root| roots.add(root))?;
    let client = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok((Arc::new(server).into(), Arc::new(client).into()))
}
