//! Certificates and keys from PEM files. An error names the file, and quotes nothing from it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;

use super::text::read_text;
use super::values::Parsed;

type Chain = Vec<CertificateDer<'static>>;

/// The one that pingora's listeners use.
pub fn cryptography() -> Result<Arc<CryptoProvider>, rustls::Error> {
    pingora_core::tls::install_default_crypto_provider();
    CryptoProvider::get_default()
        .cloned()
        .ok_or_else(|| rustls::Error::General("this build has no cryptography".into()))
}

/// A chain with the key that belongs to it.
#[derive(Clone)]
pub struct Certificate(pub Arc<CertifiedKey>);

impl Certificate {
    pub(super) fn new(chain: &Chain, key_file: &Path) -> Parsed<Self> {
        let provider = cryptography().map_err(|error| error.to_string())?;
        read(key_file, |text| {
            let key =
                PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
                    _ if text.contains("ENCRYPTED") => {
                        "the key has a passphrase; remove it with `openssl pkey`"
                    }
                    pem::Error::NoItemsFound => "the file holds no private key in PEM form",
                    _ => DAMAGED,
                })?;
            match CertifiedKey::from_der(chain.clone(), key, &provider) {
                Ok(pair) => Ok(Self(Arc::new(pair))),
                Err(rustls::Error::InconsistentKeys(_)) => {
                    Err("the key does not belong to the first certificate in `cert_file`")
                }
                Err(_) => Err(
                    "the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519",
                ),
            }
        })
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Certificate(…)")
    }
}

const DAMAGED: &str = "the file's PEM is damaged or cut short";
const NOT_X509: &str = "the file's certificate is not valid X.509, version 3";

fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, &'static str>) -> Parsed<T> {
    let parsed = read_text(path).and_then(|text| Ok(parse(&text)?));
    parsed.map_err(|message| format!("{}: {message}", path.display()))
}

fn certificates(text: &str) -> Result<Chain, &'static str> {
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Chain, _>>() {
        Ok(all) if all.is_empty() => Err("the file holds no certificate in PEM form"),
        all => all.map_err(|_| DAMAGED),
    }
}

/// A server's certificate, and then those that signed it.
pub fn chain(path: &Path) -> Parsed<Chain> {
    read(path, |text| {
        let chain = certificates(text)?;
        let is_valid = chain.first().is_some_and(|own| ParsedCertificate::try_from(own).is_ok());
        is_valid.then_some(chain).ok_or(NOT_X509)
    })
}

pub fn authorities(path: &Path) -> Parsed<Arc<[CertificateDer<'static>]>> {
    read(path, |text| {
        let all = certificates(text)?;
        let (usable, _) = rustls::RootCertStore::empty().add_parsable_certificates(all.clone());
        (usable > 0).then(|| all.into()).ok_or(NOT_X509)
    })
}
