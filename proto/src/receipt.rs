//! Whether a node kept what it acknowledged.
//!
//! This travels as a header of the reply. A new field would break the programs that build the
//! released messages with every field named.

use tonic::Response;
use tonic::metadata::MetadataValue;

const HEADER: &str = "staircase-overtaken";

/// What became of a version that a node was asked to stage or commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Receipt {
    /// The node has it. A 0.1.0 node always seems to say this.
    Kept,
    /// The node has a later version, and keeps that instead.
    Overtaken,
}

impl Receipt {
    /// The receipt that came with `reply`.
    pub fn of<T>(reply: &Response<T>) -> Self {
        if reply.metadata().contains_key(HEADER) { Self::Overtaken } else { Self::Kept }
    }

    /// A reply that carries this receipt.
    pub fn reply<T>(self, message: T) -> Response<T> {
        let mut reply = Response::new(message);
        if self == Self::Overtaken {
            reply.metadata_mut().insert(HEADER, MetadataValue::from_static("1"));
        }
        reply
    }
}
