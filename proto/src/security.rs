//! Mutual TLS 1.3, or the explicit lack of it.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::certificate::chain_expiry;
use crate::{Certificate, CertificateError, ClusterId, Identity, KeyId, Role};

/// How connections are protected.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Security {
    /// Both ends prove who they are.
    Tls(Credentials),
    /// Nothing is encrypted, and every caller is an admin.
    Plaintext,
}

/// A certificate with its key, the CA that peers' certificates must come from, and the keys that
/// are no longer accepted.
#[derive(Clone)]
pub struct Credentials {
    own: Certificate,
    pub(crate) revoked: Arc<[KeyId]>,
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
    pub(crate) trust: Arc<Trust>,
}

/// What it takes to judge certificates outside a handshake: our own, and those of open connections.
pub struct Trust {
    /// Our own certificate, and the intermediate ones after it.
    pub chain: Vec<CertificateDer<'static>>,
    /// When the first of those expires, or the CA's above them.
    pub expires: SystemTime,
    /// Checks that one of our CAs issued a caller's certificate.
    pub callers: Arc<dyn ClientCertVerifier>,
    /// The same for a server's.
    pub servers: Arc<WebPkiServerVerifier>,
}

/// Why credentials cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum CredentialsError {
    #[error("set either `tls`, or `plaintext = true` for no encryption and no access control")]
    Choice,
    #[error("the {0} is not in PEM form")]
    Pem(&'static str),
    #[error("the certificate cannot be used: {0}")]
    Certificate(#[from] CertificateError),
    #[error("the certificate, its key and the CA's certificate do not go together: {0}")]
    Tls(#[from] rustls::Error),
    #[error("the certificate of {0} has expired; renew it with `staircase cert renew`")]
    Expired(Identity),
    #[error("the certificate of {0} is revoked")]
    Revoked(Identity),
    #[error("the certificate is for cluster {found}, not {expected}")]
    OtherCluster { found: ClusterId, expected: ClusterId },
    #[error("the certificate is that of {found}, not of {expected}")]
    OtherHolder { found: Identity, expected: String },
    #[error("the certificate of a CA above that of {0} has expired; put a newer one in its place")]
    CaExpired(Identity),
    #[error("no CA in `ca` issued the certificate of {holder}, or it is not valid now: {cause}")]
    Untrusted { holder: Identity, cause: rustls::Error },
}

impl Security {
    /// Whether the holder may act as `role`.
    pub fn has(&self, role: Role) -> bool {
        match self {
            Self::Tls(credentials) => credentials.own.identity.has(role),
            Self::Plaintext => true,
        }
    }
}

/// Parses one or more certificates. `what` names them in the error.
pub fn certificates(
    pem: &[u8],
    what: &'static str,
) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or(CredentialsError::Pem(what))
}

impl Credentials {
    /// `ca` may hold several certificates, and `cert` may go on with intermediate ones.
    pub fn from_pem(ca: &[u8], cert: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let mut roots = RootCertStore::empty();
        let authorities = certificates(ca, "CA's certificate")?;
        for root in &authorities {
            roots.add(root.clone())?;
        }
        let roots = Arc::new(roots);
        let chain = certificates(cert, "certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| CredentialsError::Pem("key"))?;
        let own = Certificate::parse(&chain[0])?;

        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let versions = &[&rustls::version::TLS13];
        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let callers = callers.build().map_err(|_| CredentialsError::Pem("CA's certificate"))?;
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider.clone());
        let servers = servers.build().map_err(|_| CredentialsError::Pem("CA's certificate"))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(callers.clone())
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)?
            .with_webpki_verifier(servers.clone())
            .with_client_auth_cert(chain.clone(), key)?;
        // gRPC runs over HTTP/2.
        server.alpn_protocols = vec![b"h2".into()];
        client.alpn_protocols = vec![b"h2".into()];
        // A resumed session would skip the check of the certificate.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = rustls::client::Resumption::disabled();

        let expires = chain_expiry(&chain, &authorities)?;
        let trust = Arc::new(Trust { chain, expires, callers, servers });
        Ok(Self { own, revoked: [].into(), client: client.into(), server: server.into(), trust })
    }

    /// Refuses peers with these keys.
    #[must_use]
    pub fn revoking(self, keys: &[KeyId]) -> Self {
        Self { revoked: keys.into(), ..self }
    }

    /// Our own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.own
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials({})", self.own.identity)
    }
}
