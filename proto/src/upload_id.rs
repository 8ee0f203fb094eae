//! What names an upload: a share on its way to a node, which can be resumed.
//!
//! With `Stage` it travels as a header. A node of release 0.1.0 ignores that, which does no harm: it
//! has no method that resumes.

use bytes::Bytes;
use tonic::Request;

const HEADER: &str = "staircase-upload";

/// Random, and different for each node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct UploadId(pub [u8; 16]);

impl UploadId {
    /// The id that came with `request`, if a valid one did.
    pub fn of<T>(request: &Request<T>) -> Option<Self> {
        let text = request.metadata().get(HEADER)?.to_str().ok()?;
        Some(Self(u128::from_str_radix(text, 16).ok()?.to_be_bytes()))
    }

    /// Sends it with `request`.
    pub fn attach<T>(self, request: &mut Request<T>) {
        if let Ok(text) = format!("{:032x}", u128::from_be_bytes(self.0)).parse() {
            request.metadata_mut().insert(HEADER, text);
        }
    }

    /// The id in a message's field. `None` if that has the wrong length.
    pub fn from_field(field: &[u8]) -> Option<Self> {
        field.try_into().ok().map(Self)
    }

    /// The id as a message's field.
    pub fn to_field(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}
