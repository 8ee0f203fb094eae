//! The Staircase protocol: the generated gRPC code, the limits and checks that both ends apply,
//! and how addresses, certificates, connections and config files are set up.
//!
//! This crate uses no other Staircase crate.

mod address;
mod certificate;
pub mod config;
mod identity;
pub mod limits;
mod manifest;
#[doc(hidden)]
pub mod monitor;
mod name;
mod redact;
mod request;
mod security;
pub mod server;
mod status;
mod text;
pub mod transport;
#[doc(hidden)]
pub mod web;

pub use address::{Address, AddressError};
pub use certificate::{Certificate, CertificateError, KeyId};
pub use identity::{Identity, IdentityError, Role};
pub use manifest::{CheckedManifest, ManifestError};
pub use name::{Name, NameError};
pub use request::{RequestId, in_request};
pub use security::{Credentials, CredentialsError, Security, TlsFiles};
pub use text::{Escaped, describe};

/// The messages and services of package `staircase.v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("staircase.v1");
}
