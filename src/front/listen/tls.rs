//! The service's side of TLS.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::document;
use crate::front::auth::{Files, Reloading};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// Each new connection gets what the files hold at the time.
#[derive(Clone)]
pub(crate) struct Tls(Arc<Reloading<ServerConfig>>);

impl Tls {
    /// All three files are PEM. With `client_ca`, clients are asked for a certificate.
    pub fn from_files(
        certificate: PathBuf,
        key: PathBuf,
        client_ca: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        Reloading::start("TLS", move |files| configure(&certificate, &key, client_ca.as_deref(), files))
            .map(Self)
    }

    pub(super) async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> io::Result<TlsStream<S>> {
        let acceptor = TlsAcceptor::from(Arc::clone(&self.0.current()));
        tokio::time::timeout(HANDSHAKE_TIME, acceptor.accept(stream)).await?
    }
}

fn configure(
    certificate: &Path,
    key: &Path,
    client_ca: Option<&Path>,
    files: &mut Files,
) -> anyhow::Result<ServerConfig> {
    let setting = |flag: &str, path: &Path| format!("{flag} {}", path.display());
    let chain = certificates(certificate, files).with_context(|| setting("--tls-cert", certificate))?;
    let private_key = private_key(key, files).with_context(|| setting("--tls-key", key))?;
    let provider = CryptoProvider::get_default().context("no cryptography is installed")?;
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let roots = roots(path, files).with_context(|| setting("--tls-client-ca", path))?;
            // Probes have no certificate. Whoever has none is refused call by call.
            WebPkiClientVerifier::builder_with_provider(Arc::new(roots), Arc::clone(provider))
                .allow_unauthenticated()
                .build()?
        }
    };
    let mut config = ServerConfig::builder_with_provider(Arc::clone(provider))
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, private_key)
        .context("--tls-key is not a usable key for the first certificate in --tls-cert")?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

fn pem(path: &Path, files: &mut Files) -> anyhow::Result<String> {
    document::decode(&files.read(path)?).map_err(|_| anyhow!("it is not PEM text"))
}

fn certificates(path: &Path, files: &mut Files) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    // The parser's errors quote the file, which may hold a key.
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem(path, files)?.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("its PEM is damaged"))?;
    ensure!(!all.is_empty(), "it holds no PEM certificate");
    Ok(all)
}

fn private_key(path: &Path, files: &mut Files) -> anyhow::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem(path, files)?.as_bytes())
        .map_err(|_| anyhow!("it holds no unencrypted PEM private key"))
}

fn roots(path: &Path, files: &mut Files) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    certificates(path, files)?.into_iter().try_for_each(|certificate| roots.add(certificate))?;
    Ok(roots)
}
