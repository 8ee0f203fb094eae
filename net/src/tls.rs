//! Loading credentials, and checking whom a certificate is for.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use staircase_proto::internal::{TlsParts, certificates};
use staircase_proto::{
    Certificate, ClusterId, ConfigError, Credentials, CredentialsError, Identity, KeyId, Security,
};

use crate::config;

const SECONDS_PER_DAY: u64 = 24 * 3600;

/// The bits of a file's mode that give access to anyone but its owner.
const GROUP_AND_OTHERS: u32 = 0o077;

/// A holder is warned this long before its certificate expires.
const EXPIRY_WARNING: Duration = Duration::from_secs(30 * SECONDS_PER_DAY);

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
    if let Some(left) = tls.own.time_left().filter(|&left| left < EXPIRY_WARNING) {
        let days = left.as_secs() / SECONDS_PER_DAY;
        tracing::warn!(holder = %tls.own.identity, days, "the certificate expires soon; renew it");
    }
    Ok(())
}

/// When peers will stop accepting these credentials, in seconds since 1970. 0 without TLS.
pub fn expiry_seconds(security: &Security) -> u64 {
    let Some(tls) = TlsParts::of(security) else { return 0 };
    let since_1970 = tls.own.expires.duration_since(SystemTime::UNIX_EPOCH);
    since_1970.unwrap_or_default().as_secs()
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
