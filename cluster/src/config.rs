//! A caller's own view of a cluster.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use staircase_codec::Scheme;
use staircase_net::config;
use staircase_net::live::{Settings, Source};
use staircase_net::tls::TlsFiles;
use staircase_proto::{Address, ClusterId, ConfigError, KeyId, Security};

use crate::Error;

/// A cluster as a client sees it, as in `client.toml`.
///
/// Quorums follow from the scheme, so all clients and dealers of a cluster must have the same n, k
/// and z here.
#[derive(Debug, Clone)]
pub struct ClientConfig {
    pub(crate) cluster: ClusterId,
    pub(crate) nodes: Vec<Address>,
    pub(crate) scheme: Scheme,
    pub(crate) security: Security,
    pub(crate) dealer: Option<Address>,
    pub(crate) read_patience: Duration,
    pub(crate) write_patience: Duration,
    pub(crate) outage_patience: Duration,
    /// The file to follow.
    pub(crate) source: Option<Source>,
}

/// The part of a config that can change while it is in use.
impl From<&ClientConfig> for Settings {
    fn from(config: &ClientConfig) -> Self {
        let settings = Self::new(config.cluster.clone(), config.security.clone());
        Self { nodes: config.nodes.clone(), dealer: config.dealer.clone(), ..settings }
    }
}

/// The keys of `client.toml`, which a dealer's config has as a table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientFile {
    tls: Option<TlsFiles>,
    #[serde(default)]
    revoked: Vec<KeyId>,
    #[serde(default)]
    plaintext: bool,
    cluster: ClusterId,
    nodes: Vec<Address>,
    k: usize,
    z: usize,
    steps: Option<Vec<usize>>,
    dealer: Option<Address>,
    read_patience_ms: Option<u32>,
    write_patience_ms: Option<u32>,
    outage_seconds: Option<u32>,
}

impl ClientFile {
    /// Loads the credentials, given the path of the file that this came from.
    pub fn resolve(self, path: &Path) -> Result<ClientConfig, ConfigError> {
        let security = staircase_net::tls::load(path, self.tls, &self.revoked, self.plaintext)?;
        let scheme = match &self.steps {
            Some(steps) => Scheme::with_steps(self.nodes.len(), self.k, self.z, steps),
            None => Scheme::new(self.nodes.len(), self.k, self.z),
        };
        let scheme = scheme.map_err(|error| config::invalid(path, error))?;
        let config = ClientConfig::new(self.cluster, self.nodes, scheme, security);
        let config = config.map_err(|error| config::invalid(path, error))?;
        let millis = |ms: u32| Duration::from_millis(ms.into());
        let seconds = |seconds: u32| Duration::from_secs(seconds.into()).min(MAX_PATIENCE);
        Ok(ClientConfig {
            outage_patience: self.outage_seconds.map_or(config.outage_patience, seconds),
            dealer: self.dealer,
            read_patience: self.read_patience_ms.map_or(config.read_patience, millis),
            write_patience: self.write_patience_ms.map_or(config.write_patience, millis),
            ..config
        })
    }
}

/// Patience is multiplied and added to instants; a day is as good as for ever, and cannot overflow.
const MAX_PATIENCE: Duration = Duration::from_secs(24 * 3600);

impl ClientConfig {
    /// A cluster whose node `i` is at `nodes[i - 1]`, with `scheme` as its default.
    pub fn new(
        cluster: ClusterId,
        nodes: Vec<Address>,
        scheme: Scheme,
        security: Security,
    ) -> Result<Self, Error> {
        if nodes.len() != scheme.n() {
            return Err(Error::NodeCount { nodes: nodes.len(), n: scheme.n() });
        }
        for (earlier, address) in nodes.iter().enumerate() {
            if nodes[..earlier].contains(address) {
                return Err(Error::SameAddress(address.clone()));
            }
        }
        Ok(Self {
            cluster,
            nodes,
            scheme,
            security,
            dealer: None,
            // Giving up on a node costs a read some bytes, and costs a write a share for good.
            read_patience: Duration::from_millis(150),
            write_patience: Duration::from_secs(1),
            // Long enough for a router or a machine to restart.
            outage_patience: Duration::from_secs(300),
            source: None,
        })
    }

    /// Reads a config file, and the credentials that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        config::load::<ClientFile>(path.as_ref())?.resolve(path.as_ref())
    }

    /// Like [`load`](Self::load), for a client that runs for long. It takes up changes to the files
    /// within a second: addresses, credentials and revoked keys. If they cannot be used, it logs an
    /// error and keeps the old ones.
    ///
    /// [`with_dealer`](Self::with_dealer) and [`with_security`](Self::with_security) end the following.
    pub fn follow(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let source = Source::new(path.as_ref(), |path| Ok(Settings::from(&Self::load(path)?)));
        Ok(Self { source, ..Self::load(path)? })
    }

    /// Sends puts and deletes to the dealer at `address`.
    #[must_use]
    pub fn with_dealer(self, address: Address) -> Self {
        Self { dealer: Some(address), source: None, ..self }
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

    /// Sets how long a transfer that has begun waits for nodes that it cannot do without, after it
    /// has lost them. The default is five minutes.
    #[must_use]
    pub fn with_outage_patience(self, patience: Duration) -> Self {
        Self { outage_patience: patience.min(MAX_PATIENCE), ..self }
    }

    /// Acts with other credentials.
    #[must_use]
    pub fn with_security(self, security: Security) -> Self {
        Self { security, source: None, ..self }
    }

    /// The cluster's id.
    pub fn cluster(&self) -> &ClusterId {
        &self.cluster
    }

    /// The credentials that it acts with.
    pub fn security(&self) -> &Security {
        &self.security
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
