//! Loading credentials, and checking whom a certificate is for.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::ServerConfig;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use staircase_proto::internal::{TlsParts, certificates, chain_expiry};
use staircase_proto::{
    Certificate, ClusterId, ConfigError, Credentials, CredentialsError, Identity, KeyId, Security,
};

use crate::config;

const SECONDS_PER_DAY: u64 = 24 * 3600;

/// The bits of a file's mode that give access to anyone but its owner.
const GROUP_AND_OTHERS: u32 = 0o077;

/// A holder is warned this long before its certificate expires.
pub const EXPIRY_WARNING: Duration = Duration::from_secs(30 * SECONDS_PER_DAY);

/// The files of a config's `tls` table.
#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    ca: PathBuf,
    cert: PathBuf,
    key: PathBuf,
}

/// From the `tls`, `revoked` and `plaintext` keys of the config file at `config`.
pub fn load(
    config: &Path,
    tls: Option<TlsFiles>,
    revoked: &[KeyId],
    plaintext: bool,
) -> Result<Security, ConfigError> {
    let invalid = |error: CredentialsError| config::invalid(config, error);
    let files = match (tls, plaintext) {
        (None, true) => return Ok(Security::Plaintext),
        (Some(files), false) => files,
        _ => return Err(invalid(CredentialsError::Choice)),
    };
    let key = config::beside(config, &files.key);
    if key.metadata().is_ok_and(|file| file.permissions().mode() & GROUP_AND_OTHERS != 0) {
        tracing::warn!(?key, "others can read this key; its mode should be 0600");
    }
    let ca = config::read(&config::beside(config, &files.ca))?;
    let cert = config::read(&config::beside(config, &files.cert))?;
    let key = config::read(&key)?;
    let credentials = Credentials::from_pem(ca.as_bytes(), cert.as_bytes(), key.as_bytes());
    Ok(Security::Tls(credentials.map_err(invalid)?.revoking(revoked)))
}

/// Checks our own certificate as peers will, which gives a clearer error than their refusal.
/// `holder` is who it must be for; `None` is any caller.
pub fn check_own(
    security: &Security,
    cluster: &ClusterId,
    holder: Option<&Identity>,
) -> Result<(), CredentialsError> {
    let Some(tls) = TlsParts::of(security) else { return Ok(()) };
    check(&tls, tls.own, cluster, holder)?;
    let left = tls.trust.expires.duration_since(SystemTime::now()).unwrap_or_default();
    if left < EXPIRY_WARNING {
        let holder = &tls.own.identity;
        let days = left.as_secs() / SECONDS_PER_DAY;
        if tls.trust.expires < tls.own.expires {
            tracing::warn!(%holder, days, "the CA's certificate expires soon, or has expired");
        } else {
            tracing::warn!(%holder, days, "the certificate expires soon; renew it");
        }
    }
    Ok(())
}

/// Whether a caller with `security` would accept `server` if it showed `credentials`.
pub fn check_server(
    security: &Security,
    credentials: &Credentials,
    cluster: &ClusterId,
    server: &Identity,
) -> Result<(), CredentialsError> {
    let shown = Security::Tls(credentials.clone());
    let chain = TlsParts::of(&shown).map_or(&[][..], |tls| &tls.trust.chain);
    verify(security, chain, cluster, End::Server(server))
}

/// Which end of a connection showed a certificate.
#[derive(Clone, Copy)]
pub(crate) enum End<'a> {
    Caller,
    Server(&'a Identity),
}

/// All that a handshake checks of `chain`, but for the proof that its holder has the key.
pub(crate) fn verify(
    security: &Security,
    chain: &[CertificateDer<'_>],
    cluster: &ClusterId,
    end: End<'_>,
) -> Result<(), CredentialsError> {
    let Some(tls) = TlsParts::of(security) else { return Ok(()) };
    let (leaf, above) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
    let peer = Certificate::parse(leaf)?;
    let now = UnixTime::now();
    let trusted = match end {
        End::Caller => {
            check(&tls, &peer, cluster, None)?;
            tls.trust.callers.verify_client_cert(leaf, above, now).map(drop)
        }
        End::Server(server) => {
            check(&tls, &peer, cluster, Some(server))?;
            let name = server_name(cluster, server)?;
            tls.trust.servers.verify_server_cert(leaf, above, &name, &[], now).map(drop)
        }
    };
    trusted.map_err(|cause| CredentialsError::Untrusted { holder: peer.identity, cause })
}

/// The name that the certificate of `server` must have.
pub(crate) fn server_name(
    cluster: &ClusterId,
    server: &Identity,
) -> Result<ServerName<'static>, rustls::Error> {
    let name = ServerName::try_from(server.dns_names(cluster).concat());
    name.map_err(|_| rustls::Error::UnsupportedNameType)
}

/// What TLS does not check of a certificate. `holder` is who it must be for; `None` is any caller.
pub(crate) fn check(
    tls: &TlsParts<'_>,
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
    let is_expected = match holder {
        Some(holder) => *holder == peer.identity,
        // Nodes never call anyone, so a node's stolen key opens no other node.
        None => !matches!(peer.identity, Identity::Node(_)),
    };
    if !is_expected {
        let expected = holder.map_or("a client".to_owned(), Identity::to_string);
        return Err(CredentialsError::OtherHolder { found: found(), expected });
    }
    if tls.revoked.contains(&peer.key_id) {
        return Err(CredentialsError::Revoked(found()));
    }
    if peer.time_left().is_none() {
        return Err(CredentialsError::Expired(found()));
    }
    Ok(())
}

/// The certificate that the other end of a finished handshake showed.
pub(crate) fn peer_of(connection: &rustls::CommonState) -> Result<Certificate, CredentialsError> {
    let leaf = connection.peer_certificates().and_then(|chain| chain.first());
    Ok(Certificate::parse(leaf.ok_or(rustls::Error::NoCertificatesPresented)?)?)
}

/// The credentials of a server whose callers show no certificate.
#[derive(Debug, Clone)]
pub struct Https {
    pub(crate) config: Arc<ServerConfig>,
    pub(crate) expires: SystemTime,
}

impl Https {
    /// From a chain, and its key.
    pub fn from_pem(cert: &[u8], key: &[u8]) -> Result<Self, CredentialsError> {
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| CredentialsError::Pem("key"))?;
        let chain = certificates(cert, "certificate")?;
        // Which of the others a client needs depends on the CAs that it trusts.
        let expires = chain_expiry(&chain[..1], &[])?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        Ok(Self { config: config.into(), expires })
    }
}
