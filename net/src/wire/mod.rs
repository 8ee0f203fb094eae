//! The sockets beneath every connection: what moves on them, and how fast it may.
//!
//! A peer is alive while bytes move. A ping or a deadline cannot show that, since on a full link the
//! ping and the reply wait behind everything else.
//!
//! - `socket` wraps a TCP stream, and tells its `meter` of each read and write.
//! - `meter` adds what the `kernel` knows, and decides which bytes count as progress.
//! - `traffic` sums the meters of one peer, and says how long a wait for that peer may last.
//! - `piece` keeps what is queued in front of a link in proportion to its rate.
//! - `limit` shares one rate among sockets.

mod kernel;
mod limit;
mod meter;
mod piece;
mod socket;
mod traffic;

pub use limit::Limiter;
pub(crate) use meter::Meter;
pub(crate) use socket::Socket;
pub use traffic::{Traffic, Wait};
