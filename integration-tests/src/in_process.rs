use std::ops::{Deref, DerefMut};
use std::time::Duration;

use futures_util::TryStreamExt;
use staircase_cli::{Authority, LocalCluster};
use staircase_client::{Client, ClientConfig, Error, ReadOptions, ReadReport, Scheme};
use staircase_dealer::{Dealer, DealerConfig, RepairOptions, Scrutiny, Walk};
use staircase_net::transport;
use staircase_party_node::NodeConfig;
use staircase_proto::v1::dealer_client::DealerClient;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self};
use staircase_proto::{Address, Identity, Security};
use tonic::transport::Channel;

use crate::Proxy;

/// Many tests stop nodes for good, and must not wait minutes for the error.
const SHORT_OUTAGE: Duration = Duration::from_millis(200);

/// Real nodes and a dealer in this process, with a client that never takes a node for slow.
pub struct TestCluster {
    cluster: LocalCluster,
    /// Writes by way of the dealer service.
    pub client: Client,
    /// Writes directly.
    pub dealer: Dealer,
    /// The cluster's CA.
    pub authority: Authority,
    outage_patience: Duration,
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
        // Tests set up states that a repair would put right.
        let patient = |dealer: &mut DealerConfig| {
            let client = dealer.client.clone().with_patience(Duration::MAX, Duration::MAX);
            dealer.client = client.with_outage_patience(SHORT_OUTAGE);
            dealer.repair = false;
        };
        let (cluster, authority) =
            LocalCluster::create(dir.path(), scheme, listen, adjust, patient).await.unwrap();
        let client = Client::new(cluster.client_config()).unwrap();
        let dealer = Dealer::new(client.clone());
        Self { cluster, dealer, client, authority, outage_patience: SHORT_OUTAGE, _dir: dir }
    }

    /// Sets how long transfers wait for nodes that they have lost, in place of a fifth of a second.
    /// It holds for `client`, `dealer` and the callers that are made from now on, and not for the
    /// dealer service.
    pub fn set_outage_patience(&mut self, patience: Duration) {
        self.outage_patience = patience;
        self.client = Client::new(self.client_config().with_outage_patience(patience)).unwrap();
        self.dealer = Dealer::new(self.client.clone());
    }

    /// A dealer, and its client, that reach node `i` through proxy `i - 1` and soon give up on one
    /// that lags.
    pub async fn behind_proxies(&self, write_patience: Duration) -> (Dealer, Vec<Proxy>) {
        let mut proxies = Vec::new();
        for node in self.client.config().nodes() {
            proxies.push(Proxy::start(node.clone()).await);
        }
        let config = self.config_for(proxies.iter().map(Proxy::address).collect());
        let config =
            config.with_patience(Duration::from_millis(150).min(write_patience), write_patience);
        (Dealer::new(Client::new(config).unwrap()), proxies)
    }

    /// The config of a patient admin who looks for the nodes at `nodes`.
    pub fn config_for(&self, nodes: Vec<Address>) -> ClientConfig {
        let own = self.client.config();
        let config = ClientConfig::new(
            own.cluster().clone(),
            nodes,
            own.scheme().clone(),
            own.security().clone(),
        );
        let config = config.unwrap().with_patience(Duration::MAX, Duration::MAX);
        config.with_outage_patience(self.outage_patience)
    }

    /// New credentials from the cluster's CA.
    pub fn security(&self, holder: &Identity) -> Security {
        let issued = self.authority.issue(self.client.config().cluster(), holder, 90);
        Security::Tls(issued.unwrap().credentials().unwrap())
    }

    /// A new connection to a node or the dealer.
    pub fn channel(&self, server: Identity, security: &Security) -> Channel {
        let address = match server {
            Identity::Node(number) => &self.client.config().nodes()[number - 1],
            _ => self.dealer_address(),
        };
        transport::channel(address, security, self.client.config().cluster(), server).unwrap()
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

    /// Repairs what the nodes' records show, and erases leftovers that are older than `grace`.
    pub async fn sweep(&self, grace: Duration) -> Vec<String> {
        let mut options = RepairOptions::default();
        (options.scrutiny, options.grace) = (Scrutiny::Records, grace);
        findings(self.dealer.repair("", options)).await
    }

    /// Every name under `prefix`.
    pub async fn names(&self, prefix: &str) -> Vec<String> {
        let mut listing = self.client.list(prefix);
        let mut names = Vec::new();
        while let Some(object) = listing.next().await.unwrap() {
            names.push(object.name.as_str().to_owned());
        }
        names
    }

    /// A bare gRPC client of one node.
    pub fn node(&self, number: usize) -> PartyNodeClient<Channel> {
        PartyNodeClient::new(self.channel(Identity::Node(number), self.client.config().security()))
    }

    /// A bare gRPC client of the dealer.
    pub fn dealer_service(&self) -> DealerClient<Channel> {
        DealerClient::new(self.channel(Identity::Dealer, self.client.config().security()))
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

/// Runs a walk to its end. Gives "NAME NODE KIND" for each finding, with " fixed" if it was, and
/// "NAME failed" for each object that was left as it was.
pub async fn findings(mut walk: Walk) -> Vec<String> {
    let mut lines = Vec::new();
    while let Some(report) = walk.try_next().await.unwrap() {
        let name = report.name.as_str();
        for finding in &report.findings {
            let fixed = if finding.fixed { " fixed" } else { "" };
            lines.push(format!("{name} {} {}{fixed}", finding.node, finding.problem.kind()));
        }
        lines.extend(report.error.iter().map(|error| {
            println!("{name}: {error}");
            format!("{name} failed")
        }));
    }
    lines
}
