//! The Staircase protocol: the generated gRPC code, the limits and checks that both ends apply,
//! and how addresses, certificates, connections and config files are set up.
//!
//! This crate uses no other Staircase crate.

mod address;
mod certificate;
#[doc(hidden)]
pub mod config;
mod identity;
#[doc(hidden)]
pub mod limits;
mod manifest;
#[doc(hidden)]
pub mod monitor;
mod name;
mod pool;
#[doc(hidden)]
pub mod reads;
mod redact;
mod request;
mod security;
#[doc(hidden)]
pub mod server;
mod status;
mod text;
#[doc(hidden)]
pub mod transport;
#[doc(hidden)]
pub mod web;
mod writeback;

pub use address::{Address, AddressError};
pub use certificate::{Certificate, CertificateError, KeyId};
pub use config::{ClusterId, ClusterIdError, ConfigError};
pub use identity::{Identity, IdentityError, Role};
pub use name::{Name, NameError};
pub use request::RequestId;
pub use security::{Credentials, CredentialsError, Security};
pub use server::{Limits, ListenError};
#[doc(hidden)]
pub use {
    manifest::{CheckedManifest, ManifestError},
    pool::Pool,
    request::in_request,
    security::TlsFiles,
    text::{Escaped, describe},
    writeback::start_writeback,
};

/// The messages and services of package `staircase.v1`.
///
/// Messages gain fields and services gain methods. Build a message with `..Default::default()`, and
/// do not implement a service.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("staircase.v1");
}
