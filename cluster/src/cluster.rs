//! The handle that every operation starts from.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use staircase_net::host::{self, Host};
use staircase_net::live::{Live, Settings};
use staircase_net::transport::{self, Guarded};
use staircase_net::wire::Limiter;
use staircase_proto::v1::Version;
use staircase_proto::{Identity, Name, NodeNumber, Role};

use crate::read::Arrivals;
use crate::staging::{SLICE_LEN, Windows};
use crate::stall::BUSY_FACTOR;
use crate::{ClientConfig, Error, Link, Quorums};

/// The lowest limit on the rate, in bytes a second for each node. Nodes take turns under a limit, and
/// at this rate each has one several times a second, so that none takes us for dead, nor we it.
const LEAST_RATE_PER_NODE: u64 = 10 << 10;

/// The connections of one client.
pub struct Cluster {
    /// The caller's own view of the cluster.
    pub config: ClientConfig,
    /// The part of that which can change: addresses and credentials.
    pub live: Live,
    /// One for each node, node 1 first.
    pub links: Vec<Arc<Link>>,
    /// From the caller's own config, and never from a node.
    pub quorums: Quorums,
    /// The source of the wall clock, of randomness and of threads.
    pub host: Arc<dyn Host>,
    /// The share bytes in a message on a slow link. The simulator lowers it, to suit its small shares.
    pub slice_len: u64,
    pub(crate) windows: Windows,
    /// What all of its connections share, if their rate is limited.
    limiter: Option<Limiter>,
    pub(crate) arrivals: Arrivals,
}

fn channel(live: &Live, server: Identity, limiter: Option<Limiter>) -> Result<Guarded, Error> {
    transport::following(live, server, limiter).map_err(|error| Error::Transport(error.into()))
}

impl Cluster {
    /// A cluster that connects to each node on first use. Call this inside a Tokio runtime.
    pub fn new(config: ClientConfig) -> Result<Self, Error> {
        let live = Live::start(Settings::from(&config), config.source.clone());
        Self::following(config, live)
    }

    /// The same with the addresses and the credentials of `live`, which a server shares with it.
    pub fn following(config: ClientConfig, live: Live) -> Result<Self, Error> {
        staircase_net::tls::check_own(&config.security, &config.cluster, None)?;
        Self::connecting(config, live, None)
    }

    /// The same cluster over connections of its own, which together move at most `rate` bytes a
    /// second.
    pub fn limited_to(&self, rate: u64) -> Result<Self, Error> {
        let least = LEAST_RATE_PER_NODE * self.quorums.n as u64;
        let allowed = NonZeroU64::new(rate).filter(|_| rate >= least);
        let limiter = Limiter::new(allowed.ok_or(Error::RateTooLow { rate, least })?);
        let mut limited = Self::connecting(self.config.clone(), self.live.clone(), Some(limiter))?;
        // A dealer names the nodes that any of its transfers awaits. Nobody else has these links yet.
        for link in limited.links.iter_mut().filter_map(Arc::get_mut) {
            link.waits = self.link(link.number).waits.clone();
        }
        limited.windows = self.windows.clone();
        Ok(limited)
    }

    /// The limit on its rate, in bytes a second.
    pub fn rate_limit(&self) -> Option<u64> {
        self.limiter.as_ref().map(Limiter::rate)
    }

    fn connecting(
        config: ClientConfig,
        live: Live,
        limiter: Option<Limiter>,
    ) -> Result<Self, Error> {
        let to_node = |node| channel(&live, Identity::Node(node), limiter.clone());
        let nodes = (1..=config.nodes.len()).map(to_node).collect::<Result<_, _>>()?;
        Ok(Self { live, limiter, ..Self::over(config, nodes, host::system())? })
    }

    /// A cluster that is reached through `nodes`, node 1 first, and that runs on `host`.
    pub fn over(
        config: ClientConfig,
        nodes: Vec<Guarded>,
        host: Arc<dyn Host>,
    ) -> Result<Self, Error> {
        let quorums = Quorums::new(&config.scheme);
        if nodes.len() != quorums.n {
            return Err(Error::NodeCount { nodes: nodes.len(), n: quorums.n });
        }
        let link = |(node, channel)| Arc::new(Link::new(node, channel, config.write_patience));
        let links = NodeNumber::all(quorums.n).zip(nodes).map(link).collect();
        let live = Live::fixed(Settings::from(&config));
        Ok(Self {
            config,
            live,
            links,
            quorums,
            host,
            limiter: None,
            slice_len: SLICE_LEN,
            windows: Windows::default(),
            arrivals: Arrivals::default(),
        })
    }

    /// A new channel to the dealer that the config names, if it names one.
    pub fn dealer_channel(&self) -> Result<Option<Guarded>, Error> {
        self.config
            .dealer
            .as_ref()
            .map(|_| channel(&self.live, Identity::Dealer, self.limiter.clone()))
            .transpose()
    }

    /// The config, with the addresses and the credentials that are in use now.
    pub fn current_config(&self) -> ClientConfig {
        let Settings { security, nodes, dealer, .. } = Settings::clone(&self.live.get());
        ClientConfig { security, nodes, dealer, ..self.config.clone() }
    }

    /// Fails as the nodes would if our certificate lacks `role`, and more clearly.
    pub fn require(&self, role: Role) -> Result<(), Error> {
        if self.live.get().security.has(role) { Ok(()) } else { Err(Error::MissingRole(role)) }
    }

    /// How long to wait for the slower nodes, once enough others have answered.
    pub fn patience(&self) -> Duration {
        self.config.write_patience
    }

    /// How long a node that still answers may hold a write up. A busy disk can stall for seconds, and
    /// giving the node up would cost the object a share.
    pub fn busy_patience(&self) -> Duration {
        BUSY_FACTOR * self.config.write_patience
    }

    /// The link to one of the cluster's nodes.
    pub fn link(&self, node: NodeNumber) -> &Arc<Link> {
        &self.links[node.index()]
    }

    /// The links to `nodes`.
    pub fn links_to(&self, nodes: impl IntoIterator<Item = NodeNumber>) -> Vec<Arc<Link>> {
        nodes.into_iter().map(|node| self.link(node).clone()).collect()
    }
}

/// What the seal of a version is bound to, beside its scheme.
pub fn seal_context(name: &Name, version: Version) -> Vec<u8> {
    [b"object", &version.to_bytes()[..], name.as_str().as_bytes()].concat()
}
