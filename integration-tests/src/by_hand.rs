use bytes::Bytes;
use staircase_client::{Name, Scheme};
use staircase_cluster::{scheme_to_wire, seal_context};
use staircase_codec::sealed::{STRIPE_SIZE, Sealer};
use staircase_proto::v1;

use crate::TestCluster;

/// A version that a test stages and commits node by node, to act as a writer that stops half way.
pub struct Dealt {
    /// Its manifest.
    pub manifest: v1::Manifest,
    /// One message for each node, with its whole share.
    pub shares: Vec<v1::StageRequest>,
}

impl Dealt {
    /// The proof of every such version.
    pub const PROOF: Bytes = Bytes::from_static(&[7; 32]);

    /// Its commit.
    pub fn commit_request(&self, seen_committed: bool) -> v1::CommitRequest {
        v1::CommitRequest {
            manifest: Some(self.manifest.clone()),
            seen_committed,
            proof: Self::PROOF,
        }
    }

    /// A tombstone that would follow it.
    pub fn tombstone(&self) -> Self {
        let version = self.manifest.version.map(|v| v1::Version { counter: v.counter + 1, ..v });
        let manifest = v1::Manifest { content: None, version, ..self.manifest.clone() };
        let finish =
            Some(v1::StageFinish { manifest: Some(manifest.clone()), ..Default::default() });
        Self { manifest, shares: vec![v1::StageRequest { steps: Vec::new(), finish }; 6] }
    }

    /// Seals `data` at (6, 2, 2), as a writer with this counter and this clock would.
    pub fn new(name: &str, counter: u64, written_at_ms: u64, data: &[u8]) -> Self {
        let scheme = Scheme::default();
        let version = v1::Version { counter, ..Default::default() };
        let context = seal_context(&Name::new(name).unwrap(), version);
        let mut sealer = Sealer::new(&scheme, STRIPE_SIZE, &context, rand::rng()).unwrap();
        let key_hash = sealer.key_hash();
        let key_shares = sealer.key_shares().to_vec();
        sealer.write(data).unwrap();
        let (layout, shares) = sealer.finish(&[]).unwrap();
        let content = Some(v1::Content {
            scheme: Some(scheme_to_wire(&scheme)),
            nodes: (1..=6).collect(),
            size: layout.size(),
            stripe_size: STRIPE_SIZE as u32,
            attributes_len: 0,
            key_hash: key_hash.to_vec().into(),
            ..Default::default()
        });
        let manifest = v1::Manifest {
            name: name.into(),
            version: Some(version),
            content,
            written_at_ms,
            proof_hash: v1::Manifest::hash_of_proof(&Self::PROOF),
        };
        let message = |(steps, keys): (Vec<Vec<u8>>, Vec<_>)| v1::StageRequest {
            finish: Some(v1::StageFinish {
                manifest: Some(manifest.clone()),
                step_lengths: steps.iter().map(|step| step.len() as u64).collect(),
                key_shares: keys.into_iter().map(Bytes::from_owner).collect(),
                replace: false,
                ..Default::default()
            }),
            steps: steps.into_iter().map(Bytes::from).collect(),
        };
        Self { shares: shares.into_iter().zip(key_shares).map(message).collect(), manifest }
    }

    /// Stages it on `nodes`.
    pub async fn stage(&self, cluster: &TestCluster, nodes: impl IntoIterator<Item = usize>) {
        for node in nodes {
            cluster
                .node(node)
                .stage(tokio_stream::iter([self.shares[node - 1].clone()]))
                .await
                .unwrap();
        }
    }

    /// Commits it on `nodes`, as its writer, and says whether all accepted.
    pub async fn commit(
        &self,
        cluster: &TestCluster,
        nodes: impl IntoIterator<Item = usize>,
    ) -> bool {
        let mut accepted = true;
        for node in nodes {
            accepted &= cluster.node(node).commit(self.commit_request(false)).await.is_ok();
        }
        accepted
    }
}
