use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use staircase_net::transport;
use staircase_party_node::{InlineLimit, Node, NodeConfig};
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, Reason};
use staircase_proto::{Address, Identity, Security};
use tonic::Status;
use tonic::transport::Channel;

/// Makes a module of tests from `async fn(TestNode)`s, for each inline limit.
macro_rules! with_each_limit {
    ($($test:ident),+ $(,)?) => {
        $crate::harness::with_each_limit!(@ default_limit, Default::default(), $($test),+);
        $crate::harness::with_each_limit!(@ unlimited, staircase_party_node::InlineLimit::UNLIMITED, $($test),+);
        // A large share starts in sled under this limit, and then has to move.
        $crate::harness::with_each_limit!(@ high_limit, staircase_party_node::InlineLimit::bytes(400_000), $($test),+);
    };
    (@ $module:ident, $limit:expr, $($test:ident),+) => {
        mod $module {$(
            #[tokio::test]
            async fn $test() {
                super::$test($crate::harness::TestNode::start($limit).await).await;
            }
        )+}
    };
}
pub(crate) use with_each_limit;

const PROOF: Bytes = Bytes::from_static(&[7; 32]);

pub(crate) const SMALL: [usize; 3] = [60, 20, 40];
pub(crate) const LARGE: [usize; 3] = [600_000, 200_000, 400_001];

/// A share as a dealer would send it. A node cannot tell that it is only random bytes.
#[derive(Clone)]
pub(crate) struct Share {
    pub(crate) manifest: v1::Manifest,
    pub(crate) steps: Vec<Bytes>,
    pub(crate) keys: Vec<Bytes>,
}

fn random(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    rand::fill(&mut bytes[..]);
    bytes.into()
}

impl Share {
    pub(crate) fn new(name: &str, counter: u64, lengths: [usize; 3]) -> Self {
        let mut share = Self::tombstone(name, counter);
        share.manifest.content = Some(v1::Content {
            scheme: Some(v1::Scheme { n: 6, k: 2, z: 2, steps: vec![6, 5, 4] }),
            nodes: (1..=6).collect(),
            key_hash: random(32),
            ..Default::default()
        });
        Self { steps: lengths.map(random).into(), keys: [32; 3].map(random).into(), ..share }
    }

    pub(crate) fn tombstone(name: &str, counter: u64) -> Self {
        let version = Some(v1::Version { counter, ..Default::default() });
        let proof_hash = v1::Manifest::hash_of_proof(&PROOF);
        let manifest =
            v1::Manifest { name: name.into(), version, proof_hash, ..Default::default() };
        Self { manifest, steps: Vec::new(), keys: Vec::new() }
    }

    /// Seven uneven messages of bytes, and the finish.
    pub(crate) fn messages(&self) -> Vec<v1::StageRequest> {
        let part = |i: usize| v1::StageRequest {
            steps: self
                .steps
                .iter()
                .map(|s| s.slice(s.len() * i / 7..s.len() * (i + 1) / 7))
                .collect(),
            finish: None,
        };
        let finish = Some(v1::StageFinish {
            manifest: Some(self.manifest.clone()),
            step_lengths: self.steps.iter().map(|step| step.len() as u64).collect(),
            key_shares: self.keys.clone(),
            replace: false,
            ..Default::default()
        });
        (0..7).map(part).chain([v1::StageRequest { steps: Vec::new(), finish }]).collect()
    }

    fn id(&self) -> (String, Option<v1::Version>) {
        (self.manifest.name.clone(), self.manifest.version)
    }
}

pub(crate) struct TestNode {
    pub(crate) config: NodeConfig,
    pub(crate) client: PartyNodeClient<Channel>,
    node: Option<Node>,
    _dir: tempfile::TempDir,
}

fn connect(node: &Node) -> PartyNodeClient<Channel> {
    let cluster = "test".to_owned().try_into().unwrap();
    let channel =
        transport::channel(node.address(), &Security::Plaintext, &cluster, Identity::Node(1));
    PartyNodeClient::new(channel.unwrap())
}

pub(crate) fn reason(status: Status) -> Reason {
    Reason::of(&status).unwrap_or_else(|| panic!("{status}"))
}

pub(crate) fn files_under(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(path) else { return vec![path.to_owned()] };
    entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect()
}

pub(crate) async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}

impl TestNode {
    pub(crate) async fn start(limit: InlineLimit) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let cluster = "test".to_owned().try_into().unwrap();
        let number = 1.try_into().unwrap();
        let mut config = NodeConfig::new(
            cluster,
            number,
            Address::loopback(0),
            dir.path().join("data"),
            Security::Plaintext,
        );
        config.inline_limit = limit;
        config.retention = Duration::from_secs(3600);
        Node::init(&config).unwrap();
        let node = Node::start(config.clone()).await.unwrap();
        Self { config, client: connect(&node), node: Some(node), _dir: dir }
    }

    pub(crate) async fn stop(&mut self) {
        if let Some(node) = self.node.take() {
            node.stop(Duration::ZERO).await;
        }
    }

    pub(crate) async fn restart(&mut self) {
        self.stop().await;
        let node = Node::start(self.config.clone()).await.unwrap();
        self.client = connect(&node);
        self.node = Some(node);
    }

    pub(crate) async fn send(&mut self, messages: Vec<v1::StageRequest>) -> Result<(), Reason> {
        self.client.stage(tokio_stream::iter(messages)).await.map(drop).map_err(reason)
    }

    pub(crate) async fn stage(&mut self, share: &Share) {
        self.send(share.messages()).await.unwrap();
    }

    pub(crate) async fn commit(
        &mut self,
        share: &Share,
        seen_committed: bool,
    ) -> Result<(), Reason> {
        let request = v1::CommitRequest {
            manifest: Some(share.manifest.clone()),
            seen_committed,
            proof: PROOF,
        };
        let reply = match share.manifest.content {
            Some(_) => self.client.commit(request).await,
            None => self.client.delete(request).await,
        };
        reply.map(drop).map_err(reason)
    }

    pub(crate) async fn store(&mut self, share: Share) -> Share {
        self.stage(&share).await;
        self.commit(&share, false).await.unwrap();
        share
    }

    pub(crate) async fn abandon(&mut self, share: &Share, erase: bool) -> Result<(), Reason> {
        let (name, version) = share.id();
        self.client
            .abandon(v1::AbandonRequest { name, version, erase })
            .await
            .map(drop)
            .map_err(reason)
    }

    pub(crate) async fn truncate(&mut self, share: &Share, threshold: u32) -> Result<u32, Reason> {
        let (name, version) = share.id();
        let reply = self.client.truncate(v1::TruncateRequest { name, version, threshold }).await;
        reply.map(|reply| reply.get_ref().threshold).map_err(reason)
    }

    /// The bytes of `(offset, length)` ranges, and the key shares.
    pub(crate) async fn read(
        &mut self,
        share: &Share,
        ranges: &[(u64, u64)],
    ) -> Result<(Vec<u8>, Vec<Bytes>), Reason> {
        let (name, version) = share.id();
        let ranges =
            ranges.iter().map(|&(offset, length)| v1::ByteRange { offset, length }).collect();
        let request = v1::ReadRequest { name, version, ranges, key_shares: true, caller_level: 2 };
        let mut replies = self.client.read(request).await.map_err(reason)?.into_inner();
        let mut data = Vec::new();
        let mut keys = Vec::new();
        while let Some(reply) = replies.message().await.map_err(reason)? {
            data.extend(reply.data);
            keys.extend(reply.key_shares);
        }
        Ok((data, keys))
    }

    /// Whether the node serves exactly the first `steps` steps, with their key shares.
    pub(crate) async fn serves(&mut self, share: &Share, steps: usize) -> bool {
        let data = share.steps[..steps].concat();
        let keys = share.keys[..steps].to_vec();
        let len = data.len() as u64;
        self.read(share, &[(0, len)]).await == Ok((data, keys))
            && self.read(share, &[(len, 1)]).await == Err(Reason::Range)
    }

    pub(crate) async fn check(&mut self, share: &Share, threshold: u32) -> Result<u64, Reason> {
        let (name, version) = share.id();
        let reply =
            self.client.check(v1::CheckRequest { name, version, threshold, caller_level: 2 }).await;
        let mut replies = reply.map_err(reason)?.into_inner();
        let mut checked = 0;
        while let Some(reply) = replies.message().await.map_err(reason)? {
            checked = reply.checked_bytes;
        }
        Ok(checked)
    }

    /// The counters of the committed version and of the staged ones.
    pub(crate) async fn counters(&mut self, name: &str) -> (Option<u64>, Vec<u64>) {
        let state =
            self.client.stat(v1::StatRequest { name: name.into() }).await.unwrap().into_inner();
        let counter = |held: v1::Holding| held.manifest.unwrap().version.unwrap().counter;
        (state.committed.map(counter), state.staged.into_iter().map(counter).collect())
    }

    pub(crate) fn share_files(&self) -> Vec<PathBuf> {
        files_under(&self.config.data.join("shares"))
    }

    /// For each key share, whether any file in the data folder has it.
    pub(crate) fn keys_on_disk(&self, share: &Share) -> Vec<bool> {
        let files: Vec<_> = files_under(&self.config.data).iter().flat_map(fs::read).collect();
        let found = |key: &Bytes| files.iter().any(|file| file.windows(32).any(|w| w == &key[..]));
        share.keys.iter().map(found).collect()
    }
}
