use std::ops::{Deref, DerefMut};
use std::time::Duration;

use staircase_cli::LocalCluster;
use staircase_client::{Client, ClientConfig, Error, ReadOptions, ReadReport, Scheme};
use staircase_dealer::Dealer;
use staircase_party_node::NodeConfig;
use staircase_proto::transport;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, dealer_client::DealerClient};
use tonic::transport::Channel;

use crate::Proxy;

/// Real nodes and a dealer in this process, with a client that never takes a node for slow.
pub struct TestCluster {
    cluster: LocalCluster,
    /// Writes by way of the dealer service.
    pub client: Client,
    /// Writes directly.
    pub dealer: Dealer,
    _dir: tempfile::TempDir,
}

impl TestCluster {
    /// Six nodes at (6, 2, 2).
    pub async fn start() -> Self {
        Self::with(&Scheme::default(), |_| ()).await
    }

    /// A cluster with this scheme and these nodes.
    pub async fn with(scheme: &Scheme, adjust: impl Fn(&mut NodeConfig)) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let listen = format!("{}:0", crate::own_host()).parse().unwrap();
        let patient = |config: ClientConfig| config.with_patience(Duration::MAX, Duration::MAX);
        let cluster =
            LocalCluster::create(dir.path(), scheme, listen, adjust, patient).await.unwrap();
        let client = Client::new(cluster.client_config()).unwrap();
        Self { cluster, dealer: Dealer::new(client.clone()), client, _dir: dir }
    }

    /// A dealer, and its client, that reach node `i` through proxy `i - 1` and soon give up on one
    /// that lags.
    pub async fn behind_proxies(&mut self, write_patience: Duration) -> (Dealer, Vec<Proxy>) {
        let mut proxies = Vec::new();
        for &node in self.client.config().nodes() {
            proxies.push(Proxy::start(node).await);
        }
        let (id, scheme) = (self.node_config(1).cluster.clone(), self.client.config().scheme());
        let config =
            ClientConfig::new(id, proxies.iter().map(Proxy::address).collect(), scheme.clone());
        let config = config
            .unwrap()
            .with_patience(Duration::from_millis(150).min(write_patience), write_patience);
        (Dealer::new(Client::new(config).unwrap()), proxies)
    }

    /// Reads to the end, checks the bytes, and says what that cost.
    pub async fn read(
        &self,
        name: &str,
        options: ReadOptions,
        expected: &[u8],
    ) -> Result<ReadReport, Error> {
        let mut download = self.client.read(name, options).await?;
        assert!(download.bytes().await? == expected, "wrong bytes for {name:?}");
        Ok(download.report())
    }

    /// Checks an object, raises its threshold, and expects no node to be missed.
    pub async fn raise(&self, name: &str, threshold: usize) -> Result<(), Error> {
        let report = self.client.plan_threshold(name, threshold, |_, _| ()).await?.apply().await?;
        assert_eq!((report.threshold_in_force, report.missed), (threshold, vec![]));
        Ok(())
    }

    /// Every name under `prefix`.
    pub async fn names(&self, prefix: &str) -> Vec<String> {
        let (mut listing, mut names) = (self.client.list(prefix), Vec::new());
        while let Some(object) = listing.next().await.unwrap() {
            names.push(object.name.as_str().to_owned());
        }
        names
    }

    /// A bare gRPC client of one node.
    pub fn node(&self, number: usize) -> PartyNodeClient<Channel> {
        PartyNodeClient::new(transport::channel(&self.client.config().nodes()[number - 1]).unwrap())
    }

    /// A bare gRPC client of the dealer.
    pub fn dealer_service(&self) -> DealerClient<Channel> {
        DealerClient::new(transport::channel(&self.dealer_address()).unwrap())
    }

    /// What one node holds of `name`.
    pub async fn state(&self, number: usize, name: &str) -> v1::NameState {
        self.node(number).stat(v1::StatRequest { name: name.into() }).await.unwrap().into_inner()
    }

    /// How many share files the nodes have in all.
    pub fn file_count(&self) -> usize {
        let nodes = 1..=self.client.config().nodes().len();
        nodes.map(|node| self.share_files(node).unwrap().len()).sum()
    }
}

impl Deref for TestCluster {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.cluster
    }
}

impl DerefMut for TestCluster {
    fn deref_mut(&mut self) -> &mut LocalCluster {
        &mut self.cluster
    }
}
