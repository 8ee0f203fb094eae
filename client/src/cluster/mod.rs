//! Talking to all of a cluster's nodes at once, and deciding what their answers mean.
//!
//! `staircase-dealer` builds on this module. It is not a stable API.

mod answer;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod link;
mod lookup;
mod pages;
#[cfg(test)]
mod properties;
mod quorum;
mod round;
mod suspects;

use std::sync::Arc;
use std::time::Duration;

use staircase_net::transport;
use staircase_proto::v1::Version;
use staircase_proto::v1::dealer_client::DealerClient;
use staircase_proto::{Address, Identity, Name, Role};

pub use crate::config::ClientFile;
pub use crate::object::scheme_to_wire;
pub use crate::read::Audit;
use crate::{ClientConfig, Error};
pub use answer::{Answer, Held, Manifest};
pub use link::Link;

pub use lookup::{Depth, Found, Survey};
pub use pages::Pages;
pub(crate) use quorum::threshold_in_force;
pub use quorum::{Current, Quorums, Verdict};
pub use round::{Round, Tally};

/// The connections of one client.
pub struct Cluster {
    pub(crate) config: ClientConfig,
    /// Node `i` is at `links[i - 1]`.
    pub links: Vec<Arc<Link>>,
    /// From the caller's own config, and never from a node.
    pub quorums: Quorums,
    pub(crate) dealer: Option<(Address, DealerClient<transport::Guarded>)>,
}

impl Cluster {
    pub(crate) fn new(config: ClientConfig) -> Result<Self, Error> {
        staircase_net::tls::check_own(&config.security, &config.cluster, None)?;
        let channel = |address, server| {
            let channel = transport::channel(address, &config.security, &config.cluster, server);
            channel.map(transport::guarded).map_err(|error| Error::Transport(error.into()))
        };
        let link = |(node, address)| {
            Ok(Arc::new(Link::new(
                node,
                channel(address, Identity::Node(node))?,
                config.write_patience,
            )))
        };
        let links = (1..).zip(&config.nodes).map(link).collect::<Result<_, Error>>()?;
        let dealer = match &config.dealer {
            Some(address) => {
                Some((address.clone(), DealerClient::new(channel(address, Identity::Dealer)?)))
            }
            None => None,
        };
        Ok(Self { quorums: Quorums::new(&config.scheme), config, links, dealer })
    }

    /// Fails as the nodes would if our certificate lacks `role`, and more clearly.
    pub fn require(&self, role: Role) -> Result<(), Error> {
        if self.config.security.has(role) { Ok(()) } else { Err(Error::MissingRole(role)) }
    }

    /// How long a node that still answers may hold a write up. A busy disk can stall for seconds, and
    /// giving the node up would cost the object a share.
    pub fn busy_patience(&self) -> Duration {
        10 * self.config.write_patience
    }

    /// The links to `nodes`.
    pub fn links_to(&self, nodes: impl IntoIterator<Item = usize>) -> Vec<Arc<Link>> {
        nodes.into_iter().map(|node| self.links[node - 1].clone()).collect()
    }
}

/// What the seal of a version is bound to, beside its scheme.
pub fn seal_context(name: &Name, version: Version) -> Vec<u8> {
    [b"object", &version.to_bytes()[..], name.as_str().as_bytes()].concat()
}
