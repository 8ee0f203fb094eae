//! What we read from a certificate. Whether it is genuine is for TLS to say.

use std::fmt;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest;
use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use crate::{ClusterId, Identity, IdentityError};

/// The SHA-256 of a certificate's public key. Renewal keeps it, so revoking it is for good.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct KeyId([u8; 32]);

/// What a Staircase certificate says.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Certificate {
    /// The cluster that it is for.
    pub cluster: ClusterId,
    /// Its holder.
    pub identity: Identity,
    /// Its key.
    pub key_id: KeyId,
    /// When it stops being valid.
    pub expires: SystemTime,
}

/// Why a certificate is not a Staircase certificate.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum CertificateError {
    #[error("it is not an X.509 certificate")]
    Malformed,
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("a key id is 64 hex digits, as `staircase cert show` prints it")]
    KeyId,
}

impl Certificate {
    /// Reads a certificate in DER.
    pub fn parse(der: &[u8]) -> Result<Self, CertificateError> {
        let (_, x509) = X509Certificate::from_der(der).map_err(|_| CertificateError::Malformed)?;
        let names = x509.subject_alternative_name().map_err(|_| CertificateError::Malformed)?;
        let names = names.iter().flat_map(|extension| &extension.value.general_names);
        let dns_names = names.filter_map(|name| match name {
            GeneralName::DNSName(name) => Some(*name),
            _ => None,
        });
        let (cluster, identity) = Identity::from_dns_names(dns_names)?;

        let mut key_id = KeyId([0; 32]);
        key_id.0.copy_from_slice(digest::digest(&digest::SHA256, x509.public_key().raw).as_ref());

        Ok(Self { cluster, identity, key_id, expires: expiry(&x509) })
    }

    /// How long it is still valid for; `None` once it has expired.
    pub fn time_left(&self) -> Option<Duration> {
        self.expires.duration_since(SystemTime::now()).ok()
    }
}

fn expiry(x509: &X509Certificate<'_>) -> SystemTime {
    // A date before 1970 counts as 1970, which has passed just as well.
    let seconds = x509.validity().not_after.timestamp().try_into().unwrap_or(0);
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
}

/// When the first certificate expires on the way from the start of `chain` up to one of `roots`.
///
/// A CA that was renewed may be listed twice, and then its later certificate counts. Those that are
/// not on the way do not count at all.
pub fn chain_expiry(
    chain: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
) -> Result<SystemTime, CertificateError> {
    fn parse<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
        X509Certificate::from_der(der).ok().map(|(_, x509)| x509)
    }
    let mut below = chain.first().and_then(parse).ok_or(CertificateError::Malformed)?;
    let mut expires = expiry(&below);
    // Certificates can name each other in a circle, but no way up has more steps than this.
    for _ in chain {
        let is_issuer = |ca: &X509Certificate<'_>| ca.subject().as_raw() == below.issuer().as_raw();
        let [root, intermediate] = [roots, &chain[1..]]
            .map(|list| list.iter().filter_map(parse).filter(is_issuer).max_by_key(expiry));
        if let Some(root) = root {
            return Ok(expires.min(expiry(&root)));
        }
        let Some(intermediate) = intermediate else { break };
        expires = expires.min(expiry(&intermediate));
        below = intermediate;
    }
    Ok(expires)
}

impl TryFrom<String> for KeyId {
    type Error = CertificateError;

    fn try_from(text: String) -> Result<Self, CertificateError> {
        let mut id = [0; 32];
        hex::decode_to_slice(text, &mut id).map_err(|_| CertificateError::KeyId)?;
        Ok(Self(id))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
