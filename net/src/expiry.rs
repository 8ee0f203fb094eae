//! When a process's certificates run out. A server past that point is not healthy.

use std::time::SystemTime;

use staircase_proto::internal::TlsParts;
use staircase_proto::{CredentialsError, Security};

use crate::live::Settings;

/// When our certificate expires, or that of a CA above it, in seconds since 1970. 0 without TLS.
pub fn seconds(security: &Security) -> u64 {
    TlsParts::of(security).map_or(0, |tls| since_1970(tls.trust.expires))
}

pub(crate) fn since_1970(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Which certificate has expired, if one has.
///
/// Staircase's own peers do not look at the dates of a CA that they were told to trust. Other TLS
/// libraries do, so an expired CA shuts out gRPC clients in other languages.
pub(crate) fn fault(settings: &Settings) -> Option<String> {
    let now = SystemTime::now();
    if settings.https.as_ref().is_some_and(|https| https.expires < now) {
        return Some("the `https` certificate has expired".to_owned());
    }
    let tls = TlsParts::of(&settings.security).filter(|tls| tls.trust.expires < now)?;
    let holder = tls.own.identity.clone();
    let error = if tls.own.expires < now {
        CredentialsError::Expired(holder)
    } else {
        CredentialsError::CaExpired(holder)
    };
    Some(error.to_string())
}
