//! Mutual TLS 1.3, or the explicit lack of it.

use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::config::{self, ClusterId, ConfigError};
use crate::{Certificate, CertificateError, Identity, KeyId, Role};

/// A holder is warned this long before its certificate expires.
const EXPIRY_WARNING: Duration = Duration::from_secs(30 * 24 * 3600);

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
    revoked: Arc<[KeyId]>,
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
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
    #[doc(hidden)]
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
}

/// The files of a config's `tls` table.
#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    ca: PathBuf,
    cert: PathBuf,
    key: PathBuf,
}

impl Security {
    /// From the `tls`, `revoked` and `plaintext` keys of the config file at `config`.
    #[doc(hidden)]
    pub fn load(
        config: &Path,
        tls: Option<TlsFiles>,
        revoked: &[KeyId],
        plaintext: bool,
    ) -> Result<Self, ConfigError> {
        let invalid = |error: CredentialsError| ConfigError::invalid(config, error);
        let files = match (tls, plaintext) {
            (None, true) => return Ok(Self::Plaintext),
            (Some(files), false) => files,
            _ => return Err(invalid(CredentialsError::Choice)),
        };
        let [ca, cert, key] =
            [files.ca, files.cert, files.key].map(|file| config::beside(config, &file));
        if key.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
            tracing::warn!(?key, "others can read this key; its mode should be 0600");
        }
        let (ca, cert, key) = (config::read(&ca)?, config::read(&cert)?, config::read(&key)?);
        let credentials = Credentials::from_pem(ca.as_bytes(), cert.as_bytes(), key.as_bytes());
        Ok(Self::Tls(credentials.map_err(invalid)?.revoking(revoked)))
    }

    /// Whether the holder may act as `role`.
    pub fn has(&self, role: Role) -> bool {
        match self {
            Self::Tls(credentials) => credentials.own.identity.has(role),
            Self::Plaintext => true,
        }
    }

    /// Checks our own certificate as peers will, which gives a clearer error than their refusal.
    /// `holder` is who it must be for; `None` is any caller.
    #[doc(hidden)]
    pub fn check_own(
        &self,
        cluster: &ClusterId,
        holder: Option<&Identity>,
    ) -> Result<(), CredentialsError> {
        let Self::Tls(credentials) = self else { return Ok(()) };
        credentials.check(&credentials.own, cluster, holder)?;
        if let Some(left) = credentials.own.time_left().filter(|&left| left < EXPIRY_WARNING) {
            let (holder, days) = (&credentials.own.identity, left.as_secs() / (24 * 3600));
            tracing::warn!(%holder, days, "the certificate expires soon; renew it");
        }
        Ok(())
    }
}

fn certificates(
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
        certificates(ca, "CA's certificate")?.into_iter().try_for_each(|ca| roots.add(ca))?;
        let (roots, chain) = (Arc::new(roots), certificates(cert, "certificate")?);
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| CredentialsError::Pem("key"))?;
        let own = Certificate::parse(&chain[0])?;

        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let versions = &[&rustls::version::TLS13];
        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let callers = callers.build().map_err(|_| CredentialsError::Pem("CA's certificate"))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(callers)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        // A resumed session would skip the check of the certificate.
        (server.session_storage, server.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        client.resumption = rustls::client::Resumption::disabled();
        Ok(Self { own, revoked: [].into(), client: client.into(), server: server.into() })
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

    /// What TLS does not check of a certificate. `holder` is who it must be for; `None` is any caller.
    pub(crate) fn check(
        &self,
        peer: &Certificate,
        cluster: &ClusterId,
        holder: Option<&Identity>,
    ) -> Result<(), CredentialsError> {
        let found = || peer.identity.clone();
        if peer.cluster != *cluster {
            return Err(CredentialsError::OtherCluster {
                found: peer.cluster.clone(),
                expected: cluster.clone(),
            });
        }
        if holder
            .map_or(matches!(peer.identity, Identity::Node(_)), |holder| *holder != peer.identity)
        {
            let expected = holder.map_or("a client".to_owned(), Identity::to_string);
            return Err(CredentialsError::OtherHolder { found: found(), expected });
        }
        if self.revoked.contains(&peer.key_id) {
            return Err(CredentialsError::Revoked(found()));
        }
        peer.time_left().map(drop).ok_or_else(|| CredentialsError::Expired(found()))
    }
}

/// The certificate that the other end of a finished handshake showed.
pub(crate) fn peer_of(connection: &rustls::CommonState) -> Result<Certificate, CredentialsError> {
    let leaf = connection.peer_certificates().and_then(|chain| chain.first());
    Ok(Certificate::parse(leaf.ok_or(rustls::Error::NoCertificatesPresented)?)?)
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials({})", self.own.identity)
    }
}

/// For a server whose callers show no certificate: a chain, and its key.
pub fn https_config(cert: &[u8], key: &[u8]) -> Result<Arc<ServerConfig>, CredentialsError> {
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| CredentialsError::Pem("key"))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(certificates(cert, "certificate")?, key)?;
    Ok(config.into())
}
