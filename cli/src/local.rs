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

use crate::authority::{Authority, DAYS};
use crate::init;

/// Nodes and a dealer on real sockets. Nodes are numbered from 1.
pub struct LocalCluster {
    nodes: Vec<(NodeConfig, Option<Node>)>,
    dealer: DealerServer,
    client: ClientConfig,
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
        let (cluster, mut nodes) = (init::new_cluster_id()?, Vec::new());
        let authority = Authority::new(&cluster)?;
        let security = |holder| {
            anyhow::Ok(Security::Tls(
                authority.issue(&cluster, &holder, DAYS.into())?.credentials()?,
            ))
        };
        for number in (1..=u8::MAX).filter_map(NonZeroU8::new).take(scheme.n()) {
            let (data, own) = (
                dir.join(format!("node-{number}")),
                security(Identity::Node(number.get().into()))?,
            );
            let mut config = NodeConfig::new(cluster.clone(), number, listen.clone(), data, own);
            adjust_node(&mut config);
            Node::init(&config)?;
            let node = Node::start(config.clone()).await?;
            config.listen = node.address().clone();
            nodes.push((config, Some(node)));
        }
        let addresses = nodes.iter().map(|(config, _)| config.listen.clone()).collect();
        let view = ClientConfig::new(
            cluster.clone(),
            addresses,
            scheme.clone(),
            security(Identity::Dealer)?,
        )?;
        let mut dealer = DealerConfig::new(listen, view);
        adjust_dealer(&mut dealer);
        let client = dealer
            .client
            .clone()
            .with_security(security(Identity::client("owner", &[Role::Admin])?)?);
        let dealer = DealerServer::start(dealer).await?;
        Ok((
            Self { nodes, client: client.with_dealer(dealer.address().clone()), dealer },
            authority,
        ))
    }

    /// Starts the cluster that `init` wrote to `dir`.
    pub(crate) async fn open(dir: &Path) -> Result<Self> {
        let (client, mut nodes) = (ClientConfig::load(init::client_file(dir))?, Vec::new());
        for number in 1..=client.nodes().len() {
            let config = NodeConfig::load(init::node_file(dir, number))?;
            let node =
                Node::start(config.clone()).await.with_context(|| format!("node {number}"))?;
            nodes.push((config, Some(node)));
        }
        let dealer = DealerServer::start(DealerConfig::load(init::dealer_file(dir))?).await?;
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
        &mut self.nodes[number - 1].0
    }

    /// The files that hold a node's shares, other than those in sled.
    pub fn share_files(&self, number: usize) -> Result<Vec<PathBuf>> {
        let entries = std::fs::read_dir(self.nodes[number - 1].0.data.join("shares"))?;
        entries.map(|entry| Ok(entry?.path())).collect()
    }

    /// Stops a node at once, cutting its connections.
    pub async fn stop_node(&mut self, number: usize) {
        if let Some(node) = self.nodes[number - 1].1.take() {
            node.stop(Duration::ZERO).await;
        }
    }

    /// Starts a node that was stopped.
    pub async fn start_node(&mut self, number: usize) -> Result<()> {
        let (config, node) = &mut self.nodes[number - 1];
        *node = Some(Node::start(config.clone()).await?);
        Ok(())
    }

    /// Stops the dealer and then the nodes, giving each stage until `deadline` to drain.
    pub async fn stop(self, deadline: Duration) {
        self.dealer.stop(deadline).await;
        let nodes = self.nodes.into_iter().filter_map(|(_, node)| node);
        join_all(nodes.map(|node| node.stop(deadline))).await;
    }
}
