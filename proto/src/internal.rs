//! What only the other Staircase crates need. It may change in any release.

use std::sync::Arc;

pub use crate::ceiling::Ceiling;
pub use crate::certificate::chain_expiry;
pub use crate::linked::{LINKED_MARK, NEEDS_UPGRADE, part_name};
pub use crate::manifest::{CheckedManifest, ManifestError};
pub use crate::receipt::Receipt;
pub use crate::request::with_request_id;
pub use crate::security::{Trust, certificates};
pub use crate::status::{facts_of, status_with_facts};
pub use crate::text::{Escaped, describe};
pub use crate::upload_id::UploadId;
use crate::v1::Version;
use crate::{Certificate, KeyId, Security};

/// The encoded descriptors of the `.proto` files, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Whether `version` is a refresh of `original`: the same content, dealt again later.
pub fn is_later_generation(version: Version, original: Version) -> bool {
    let is_same_write = (version.counter, version.writer) == (original.counter, original.writer);
    is_same_write && version.generation > original.generation
}

/// What it takes to open or accept a TLS connection with some credentials.
pub struct TlsParts<'a> {
    /// Our own certificate.
    pub own: &'a Certificate,
    /// The keys of peers that are no longer accepted.
    pub revoked: &'a [KeyId],
    /// For connections that we open.
    pub client: &'a Arc<rustls::ClientConfig>,
    /// For connections that we accept.
    pub server: &'a Arc<rustls::ServerConfig>,
    /// For judging a certificate outside a handshake.
    pub trust: &'a Trust,
}

impl<'a> TlsParts<'a> {
    /// `None` only if `security` asks for plaintext.
    pub fn of(security: &'a Security) -> Option<Self> {
        match security {
            Security::Tls(credentials) => Some(Self {
                own: credentials.certificate(),
                revoked: &credentials.revoked,
                client: &credentials.client,
                server: &credentials.server,
                trust: &credentials.trust,
            }),
            Security::Plaintext => None,
        }
    }
}
