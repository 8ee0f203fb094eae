//! The Staircase protocol: the generated gRPC code, the limits and checks that both ends apply,
//! and how addresses, connections and config files are set up.
//!
//! This crate uses no other Staircase crate.

mod address;
pub mod config;
pub mod limits;
mod manifest;
mod name;
mod redact;
mod server;
mod status;
mod text;
pub mod transport;

pub use address::{Address, AddressError};
pub use manifest::{CheckedManifest, ManifestError};
pub use name::{Name, NameError};
pub use server::{ListenError, Listener, Server};
pub use text::{Escaped, describe};

/// The messages and services of package `staircase.v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("staircase.v1");
}
