//! Who is at the other end of a call.

use std::fmt;
use std::sync::Arc;

use staircase_proto::v1::Reason;
use staircase_proto::{Certificate, Identity, Role};

/// Who made a call. It displays as it should in a log.
#[derive(Debug, Clone)]
pub struct Caller {
    /// `None` on a server without TLS.
    certificate: Option<Arc<Certificate>>,
}

impl Caller {
    /// The holder of `certificate`. A server makes one from each connection's handshake.
    pub fn new(certificate: Certificate) -> Self {
        Self { certificate: Some(Arc::new(certificate)) }
    }

    /// Whoever connects to a server without TLS. It has every role.
    pub(super) fn unauthenticated() -> Self {
        Self { certificate: None }
    }

    pub(super) fn has_expired(&self) -> bool {
        self.certificate.as_ref().is_some_and(|certificate| certificate.time_left().is_none())
    }

    /// When its certificate expires. `None` without TLS.
    pub fn certificate_expires(&self) -> Option<std::time::SystemTime> {
        self.certificate.as_ref().map(|certificate| certificate.expires)
    }

    /// The caller of a request that a [`Server`](super::Server) passed on.
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self, tonic::Status> {
        let caller = request.extensions().get::<Self>().cloned();
        caller.ok_or_else(|| Reason::Unauthenticated.status("the call has no caller"))
    }

    /// Whether the caller is known to be a dealer.
    pub fn is_dealer(&self) -> bool {
        self.certificate
            .as_ref()
            .is_some_and(|certificate| certificate.identity == Identity::Dealer)
    }

    /// Who holds its certificate. That stays the same when the certificate is renewed. `None` without
    /// TLS.
    pub fn identity(&self) -> Option<&Identity> {
        self.certificate.as_ref().map(|certificate| &certificate.identity)
    }

    /// Whether the caller may act as `role`.
    pub fn has(&self, role: Role) -> bool {
        self.certificate.as_ref().is_none_or(|certificate| certificate.identity.has(role))
    }

    /// Refuses a caller that has none of `roles`.
    pub fn require(&self, roles: &[Role]) -> Result<(), tonic::Status> {
        if roles.iter().any(|&role| self.has(role)) {
            return Ok(());
        }
        let roles: Vec<_> = roles.iter().map(Role::to_string).collect();
        let message = format!("this needs the role {}, which {self} lacks", roles.join(" or "));
        Err(Reason::Denied.status(message))
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.certificate {
            Some(certificate) => {
                write!(f, "{}, key {:.16}", certificate.identity, certificate.key_id.to_string())
            }
            None => f.write_str("an unauthenticated caller"),
        }
    }
}
