use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use staircase_codec::Scheme;
use staircase_proto::Address;
use staircase_proto::config::{self, ClusterId, ConfigError};

use crate::Error;

/// A cluster as a client sees it, as in `client.toml`.
///
/// Quorums follow from the scheme, so all clients and dealers of a cluster must have the same n, k
/// and z here.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "ConfigFile")]
pub struct ClientConfig {
    pub(crate) cluster: ClusterId,
    pub(crate) nodes: Vec<Address>,
    pub(crate) scheme: Scheme,
    pub(crate) dealer: Option<Address>,
    pub(crate) read_patience: Duration,
    pub(crate) write_patience: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    cluster: ClusterId,
    nodes: Vec<Address>,
    k: usize,
    z: usize,
    steps: Option<Vec<usize>>,
    dealer: Option<Address>,
    read_patience_ms: Option<u32>,
    write_patience_ms: Option<u32>,
}

impl TryFrom<ConfigFile> for ClientConfig {
    type Error = Error;

    fn try_from(file: ConfigFile) -> Result<Self, Error> {
        let scheme = match &file.steps {
            Some(steps) => Scheme::with_steps(file.nodes.len(), file.k, file.z, steps),
            None => Scheme::new(file.nodes.len(), file.k, file.z),
        };
        let mut config = Self::new(file.cluster, file.nodes, scheme?)?;
        config.dealer = file.dealer;
        let millis = |ms: u32| Duration::from_millis(ms.into());
        config.read_patience = file.read_patience_ms.map_or(config.read_patience, millis);
        config.write_patience = file.write_patience_ms.map_or(config.write_patience, millis);
        Ok(config)
    }
}

/// Patience is multiplied and added to instants; a day is as good as for ever, and cannot overflow.
const MAX_PATIENCE: Duration = Duration::from_secs(24 * 3600);

impl ClientConfig {
    /// A cluster whose node `i` is at `nodes[i - 1]`, with `scheme` as its default.
    pub fn new(cluster: ClusterId, nodes: Vec<Address>, scheme: Scheme) -> Result<Self, Error> {
        if nodes.len() != scheme.n() {
            return Err(Error::NodeCount { nodes: nodes.len(), n: scheme.n() });
        }
        if let Some((_, node)) =
            nodes.iter().enumerate().find(|(i, node)| nodes[..*i].contains(node))
        {
            return Err(Error::SameAddress(*node));
        }
        Ok(Self {
            cluster,
            nodes,
            scheme,
            dealer: None,
            // Giving up on a node costs a read some bytes, and costs a write a share for good.
            read_patience: Duration::from_millis(150),
            write_patience: Duration::from_secs(1),
        })
    }

    /// Reads a config file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        config::load(path.as_ref())
    }

    /// Sends puts and deletes to the dealer at `address`.
    #[must_use]
    pub fn with_dealer(self, address: Address) -> Self {
        Self { dealer: Some(address), ..self }
    }

    /// Sets how far a node may lag behind the others before a read, or a write, goes on without it.
    #[must_use]
    pub fn with_patience(self, read: Duration, write: Duration) -> Self {
        Self {
            read_patience: read.min(MAX_PATIENCE),
            write_patience: write.min(MAX_PATIENCE),
            ..self
        }
    }

    /// The cluster's default scheme.
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// The nodes' addresses; node 1 comes first.
    pub fn nodes(&self) -> &[Address] {
        &self.nodes
    }
}
