//! A real cluster inside this process, for `dev`, `demo` and tests.

use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use staircase_client::{Address, ClientConfig, Role, Scheme, Security};
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_party_node::{Node, NodeConfig};
use staircase_proto::Identity;
use staircase_proto::v1::ClusterRecord;

use crate::setup::authority::{Authority, DEFAULT_DAYS};
use crate::setup::{folder, init};

/// Nodes and a dealer on real sockets. Nodes are numbered from 1.
pub struct LocalCluster {
    nodes: Vec<LocalNode>,
    dealer: DealerServer,
    client: ClientConfig,
}

struct LocalNode {
    config: NodeConfig,
    /// `None` while it is stopped.
    running: Option<Node>,
}

impl LocalCluster {
    /// Starts a new cluster in `dir`, with a CA that is never written down. Each server listens at
    /// `listen`, which should have port 0.
    pub async fn create(
        dir: &Path,
        scheme: &Scheme,
        listen: Address,
        adjust_node: impl Fn(&mut NodeConfig),
        adjust_dealer: impl FnOnce(&mut DealerConfig),
    ) -> Result<(Self, Authority)> {
        let cluster = init::new_cluster_id()?;
        let authority = Authority::new(&cluster)?;
        let security_of = |holder: Identity| -> Result<Security> {
            let issued = authority.issue(&cluster, &holder, DEFAULT_DAYS.into())?;
            Ok(Security::Tls(issued.credentials()?))
        };

        let mut nodes = Vec::new();
        for number in (1..=u8::MAX).filter_map(NonZeroU8::new).take(scheme.n()) {
            let data = dir.join(format!("node-{number}"));
            let security = security_of(Identity::Node(number.get().into()))?;
            let mut config =
                NodeConfig::new(cluster.clone(), number, listen.clone(), data, security);
            config.first_cluster_record =
                Some(ClusterRecord::of_new_cluster(scheme.n(), scheme.k(), scheme.z()));
            adjust_node(&mut config);
            Node::init_founding(&config)?;
            let node = Node::start(config.clone()).await?;
            // After a restart it must be on the port that it was given now.
            config.listen = node.address().clone();
            nodes.push(LocalNode { config, running: Some(node) });
        }

        let addresses = nodes.iter().map(|node| node.config.listen.clone()).collect();
        let security = security_of(Identity::Dealer)?;
        let dealer_as_client =
            ClientConfig::new(cluster.clone(), addresses, scheme.clone(), security)?;
        let mut dealer_config = DealerConfig::new(listen, dealer_as_client);
        adjust_dealer(&mut dealer_config);

        // The owner has the dealer's settings as they were adjusted, and credentials of its own.
        let security = security_of(Identity::client("owner", &[Role::Admin])?)?;
        let client = dealer_config.client.clone().with_security(security);
        let dealer = DealerServer::start(dealer_config).await?;
        let client = client.with_dealer(dealer.address().clone());
        Ok((Self { nodes, dealer, client }, authority))
    }

    /// Starts the cluster that `init` wrote to `dir`.
    pub(crate) async fn open(dir: &Path) -> Result<Self> {
        let client = ClientConfig::load(folder::client_file(dir))?;
        let mut nodes = Vec::new();
        for number in 1..=client.nodes().len() {
            let config = NodeConfig::follow(folder::node_file(dir, number))?;
            let node =
                Node::start(config.clone()).await.with_context(|| format!("node {number}"))?;
            nodes.push(LocalNode { config, running: Some(node) });
        }
        let dealer = DealerServer::start(DealerConfig::follow(folder::dealer_file(dir))?).await?;
        Ok(Self { nodes, dealer, client })
    }

    /// The config for a client of this cluster.
    pub fn client_config(&self) -> ClientConfig {
        self.client.clone()
    }

    /// Where the dealer listens.
    pub fn dealer_address(&self) -> &Address {
        self.dealer.address()
    }

    /// Where the dealer serves its status page.
    pub fn page_address(&self) -> Option<&Address> {
        self.dealer.monitor_address()
    }

    /// A node's config. Changes apply when it next starts.
    pub fn node_config(&mut self, number: usize) -> &mut NodeConfig {
        &mut self.nodes[number - 1].config
    }

    /// The files that hold a node's shares, other than those in sled.
    pub fn share_files(&self, number: usize) -> Result<Vec<PathBuf>> {
        let entries = std::fs::read_dir(self.nodes[number - 1].config.data.join("shares"))?;
        entries.map(|entry| Ok(entry?.path())).collect()
    }

    /// Stops a node at once, cutting its connections.
    pub async fn stop_node(&mut self, number: usize) {
        if let Some(node) = self.nodes[number - 1].running.take() {
            node.stop(Duration::ZERO).await;
        }
    }

    /// Starts a node that was stopped.
    pub async fn start_node(&mut self, number: usize) -> Result<()> {
        let node = &mut self.nodes[number - 1];
        node.running = Some(Node::start(node.config.clone()).await?);
        Ok(())
    }

    /// Stops the dealer and then the nodes, giving each stage until `deadline` to drain.
    pub async fn stop(self, deadline: Duration) {
        self.dealer.stop(deadline).await;
        let nodes = self.nodes.into_iter().filter_map(|node| node.running);
        join_all(nodes.map(|node| node.stop(deadline))).await;
    }
}
