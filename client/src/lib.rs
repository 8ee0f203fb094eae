//! An async client for a Staircase cluster.
//!
//! Reads, listings and threshold changes go straight to the party nodes. Puts and deletes go by way
//! of a dealer; the `staircase-dealer` crate does them in your own process.
//!
//! ```no_run
//! use staircase_client::{Client, ClientConfig, ReadOptions};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(ClientConfig::load("cluster/client.toml")?)?;
//! client.put("keys/root", &b"a small secret"[..]).await?;
//! assert_eq!(client.get("keys/root").await?, &b"a small secret"[..]);
//!
//! let mut download = client.read("backup.tar", ReadOptions::new().range(0, Some(9_999))).await?;
//! while let Some(chunk) = download.chunk().await? {
//!     // Every chunk has been verified.
//! }
//! println!("{} bytes were downloaded", download.report().downloaded_bytes());
//! # Ok(())
//! # }
//! ```
//!
//! This crate uses `staircase-codec` and `staircase-proto`.

#[doc(hidden)]
pub mod cluster;
mod config;
mod error;
mod list;
mod object;
mod read;
mod status;
mod threshold;
mod write;

use std::sync::Arc;

use staircase_net::in_request;

use cluster::{Cluster, Depth};
pub use config::ClientConfig;
pub use error::{Error, ErrorKind, NodeFailure};
pub use list::Listing;
pub use object::{Attributes, ObjectInfo};
pub use read::{Download, OpenObject, ReadOptions, ReadReport};
pub use staircase_codec::Scheme;
pub use staircase_proto::{Address, Credentials, Name, RequestId, Role, Security};
pub use staircase_proto::{ClusterId, ConfigError};
pub use status::{ClusterStatus, NodeStatus, ReadTotals};
pub use threshold::{ThresholdPlan, ThresholdReport};
pub use write::{PutOptions, PutReport};

/// A handle to a cluster. Clones are cheap, and share their connections.
#[derive(Clone)]
pub struct Client {
    cluster: Arc<Cluster>,
}

impl Client {
    /// A client that connects on first use. Call this inside a Tokio runtime.
    pub fn new(config: ClientConfig) -> Result<Self, Error> {
        Ok(Self { cluster: Arc::new(Cluster::new(config)?) })
    }

    /// The config that the client was made with.
    pub fn config(&self) -> &ClientConfig {
        &self.cluster.config
    }

    /// Describes an object. No share bytes move.
    pub async fn stat(&self, name: &str) -> Result<ObjectInfo, Error> {
        Ok(in_request(self.cluster.find(&Name::new(name)?, Depth::Quick)).await?.info)
    }

    /// The machinery that `staircase-dealer` builds on. It is not a stable API.
    #[doc(hidden)]
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }
}
