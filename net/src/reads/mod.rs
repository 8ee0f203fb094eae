//! Both ends of `PartyNode.Read`, without a copy of the share bytes.
//!
//! tonic copies each message into a buffer of its own at either end, and each such buffer is wiped
//! when it is freed. What goes over the wire here is plain gRPC, so either end works with a generated
//! one at the other.

mod call;
mod frames;
mod serve;

pub use call::{Replies, call};
pub use serve::routes;

/// The method's path in HTTP/2.
const PATH: &str = "/staircase.v1.PartyNode/Read";
