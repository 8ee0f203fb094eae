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
//! This crate is the stable front of `staircase-cluster`, which does the work with the nodes. It
//! owns only the calls to a dealer, and also uses `staircase-net`, `staircase-proto` and
//! `staircase-codec`.

mod progress;
mod status;
mod write;

use std::sync::Arc;

use bytes::Bytes;
use staircase_cluster::{Cluster, Depth};
use staircase_net::in_request;
use staircase_net::transport::Guarded;
use staircase_proto::v1::dealer_client::DealerClient;

pub use progress::{AwaitedNode, Progress};
pub use staircase_cluster::{
    Attributes, ClientConfig, ClusterRecord, ClusterRecordPlan, ClusterStatus, Concern,
    DealerStatus, Download, Error, ErrorKind, Listing, NodeFailure, NodeStatus, ObjectInfo,
    OpenObject, PutOptions, PutReport, ReadOptions, ReadReport, ReadTotals, Severity,
    ThresholdPlan, ThresholdReport,
};
pub use staircase_codec::Scheme;
pub use staircase_proto::{
    Address, ClusterId, ConfigError, Credentials, Name, RequestId, Role, Security,
};

/// A handle to a cluster. Clones are cheap, and share their connections.
#[derive(Clone)]
pub struct Client {
    cluster: Arc<Cluster>,
    dealer: Option<Guarded>,
}

impl Client {
    /// A client that connects on first use. Call this inside a Tokio runtime.
    pub fn new(config: ClientConfig) -> Result<Self, Error> {
        let cluster = Arc::new(Cluster::new(config)?);
        let dealer = cluster.dealer_channel()?;
        Ok(Self { cluster, dealer })
    }

    /// A client of the same cluster whose transfers move at most `bytes_per_second`: to and from all
    /// nodes together, with all that its clones do. It has connections of its own, so `self` is not
    /// slowed. A put by way of a dealer asks the dealer to keep to the same rate for that put.
    ///
    /// It fails with [`Error::RateTooLow`] below 10 KiB a second for each node.
    pub fn with_rate_limit(&self, bytes_per_second: u64) -> Result<Self, Error> {
        let cluster = Arc::new(self.cluster.limited_to(bytes_per_second)?);
        let dealer = if self.dealer.is_some() { cluster.dealer_channel()? } else { None };
        Ok(Self { cluster, dealer })
    }

    /// The config that the client was made with.
    pub fn config(&self) -> &ClientConfig {
        &self.cluster.config
    }

    /// The same, with what has changed since if it [follows](ClientConfig::follow) its file.
    pub fn current_config(&self) -> ClientConfig {
        self.cluster.current_config()
    }

    /// The dealer's address, and the way to it.
    fn dealer(&self) -> Result<(Address, DealerClient<Guarded>), Error> {
        let dealer = self.dealer.clone().map(DealerClient::new);
        self.cluster.live.get().dealer.clone().zip(dealer).ok_or(Error::NoDealer)
    }

    /// Describes an object. No share bytes move.
    pub async fn stat(&self, name: &str) -> Result<ObjectInfo, Error> {
        let name = Name::new(name)?;
        let found = in_request(self.cluster.find(&name, Depth::Quick)).await?;
        Ok(found.info)
    }

    /// Reads a whole object into memory.
    pub async fn get(&self, name: &str) -> Result<Bytes, Error> {
        self.read(name, ReadOptions::new()).await?.bytes().await
    }

    /// Starts to read an object. It returns once the first chunk has been verified.
    pub async fn read(&self, name: &str, options: ReadOptions) -> Result<Download, Error> {
        self.cluster.read(name, options).await
    }

    /// Reads an object's attributes, and none of its content.
    pub async fn attributes(&self, name: &str) -> Result<(ObjectInfo, Attributes), Error> {
        self.cluster.attributes(name).await
    }

    /// Finds the current version of an object, to read its attributes and its bytes.
    pub async fn open(&self, name: &str) -> Result<OpenObject, Error> {
        self.cluster.open(name).await
    }

    /// Lists the objects whose names start with `prefix`.
    pub fn list(&self, prefix: &str) -> Listing {
        self.list_after(prefix, "")
    }

    /// Like [`list`](Self::list), but only names that sort after `after`.
    pub fn list_after(&self, prefix: &str, after: &str) -> Listing {
        self.cluster.list(prefix, after)
    }

    /// Proves that an object will still read with its threshold raised to `threshold`, which must
    /// be one of its steps. Nothing changes until [`ThresholdPlan::apply`].
    ///
    /// It reads what would be left of every share, and checks them against the seal and each other.
    /// `progress` is told how many of the object's bytes are done, of how many.
    pub async fn plan_threshold(
        &self,
        name: &str,
        threshold: usize,
        progress: impl FnMut(u64, u64),
    ) -> Result<ThresholdPlan, Error> {
        self.cluster.plan_threshold(name, threshold, progress).await
    }

    /// Plans to raise the cluster to the newest level, which cannot be undone. Upgrade every dealer,
    /// gateway and reader first. It needs all n nodes. If they have no record of the scheme, they get
    /// this client's. Nothing changes until [`ClusterRecordPlan::apply`].
    pub async fn plan_upgrade(&self) -> Result<ClusterRecordPlan, Error> {
        self.cluster.plan_upgrade().await
    }

    /// Plans to have the nodes record this client's n, k and z as the cluster's. It needs all n
    /// nodes. Nothing changes until [`ClusterRecordPlan::apply`].
    pub async fn plan_scheme_record(&self) -> Result<ClusterRecordPlan, Error> {
        self.cluster.plan_scheme_record().await
    }

    /// Asks each node about itself; node 1 comes first.
    pub async fn node_status(&self) -> Vec<Result<NodeStatus, NodeFailure>> {
        self.cluster.node_status().await
    }
}

/// How Staircase's other crates reach the engine. [`Cluster`] is internal.
impl AsRef<Arc<Cluster>> for Client {
    fn as_ref(&self) -> &Arc<Cluster> {
        &self.cluster
    }
}

/// A client that talks to the nodes of `cluster`, and to no dealer.
impl From<Cluster> for Client {
    fn from(cluster: Cluster) -> Self {
        Self { cluster: Arc::new(cluster), dealer: None }
    }
}
