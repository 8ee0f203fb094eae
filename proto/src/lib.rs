//! The Staircase protocol: the generated gRPC code, its limits, and the values that callers and
//! servers both handle, such as names, addresses and certificates.
//!
//! This crate does no I/O, and uses no other Staircase crate.

mod address;
mod ceiling;
mod certificate;
mod cluster_id;
mod cluster_record;
mod identity;
pub mod internal;
pub mod limits;
mod linked;
mod manifest;
mod name;
mod node_number;
mod receipt;
mod redact;
mod request;
mod security;
mod settings;
mod status;
mod text;
mod upload_id;

pub use address::{Address, AddressError};
pub use certificate::{Certificate, CertificateError, KeyId};
pub use cluster_id::{ClusterId, ClusterIdError};
pub use identity::{Identity, IdentityError, Role};
pub use name::{Name, NameError};
pub use node_number::NodeNumber;
pub use request::RequestId;
pub use security::{Credentials, CredentialsError, Security};
pub use settings::{ConfigError, Limits, ListenError};

/// The messages and services of package `staircase.v1`.
///
/// Messages gain fields and services gain methods. Build a message with `..Default::default()`, and
/// do not implement a service.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("staircase.v1");
}
