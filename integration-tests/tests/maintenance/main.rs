//! Verifying, repairing and refreshing.
#![allow(clippy::unwrap_used)]

mod commands;
mod disks;
mod linked;
mod linking;
mod refresh;
mod repair;
mod replace;
mod stripes;
mod unfinished;

use bytes::Bytes;
use staircase_client::ReadOptions;
use staircase_dealer::{RepairOptions, Scrutiny};
use staircase_integration_tests::{TestCluster, findings, random_bytes};
use staircase_party_node::Node;
use staircase_proto::v1;

const NOTHING: [&str; 0] = [];

/// Stores an empty, an inline, a large and a truncated object.
async fn fill(cluster: &TestCluster) -> [(&'static str, Bytes); 4] {
    let objects = [
        ("kept/empty", 0),
        ("kept/inline", 1000),
        ("kept/large", 2_300_000),
        ("kept/raised", 300_000),
    ];
    let objects = objects.map(|(name, size)| (name, random_bytes(1, size)));
    for (name, data) in &objects {
        cluster.dealer.put(name, data.clone()).await.unwrap();
    }
    cluster.raise("kept/raised", 5).await.unwrap();
    objects
}

async fn assert_reads_from_every_set(cluster: &TestCluster, name: &str, data: &[u8]) {
    let threshold = cluster.client.stat(name).await.unwrap().threshold;
    for mask in (0..64u32).filter(|mask| mask.count_ones() as usize == threshold) {
        let nodes = (1..=6).filter(|node| mask >> (node - 1) & 1 == 1);
        let report = cluster.read(name, ReadOptions::new().from_nodes(nodes), data).await.unwrap();
        assert_eq!(report.suspects, []);
    }
}

async fn wipe(cluster: &mut TestCluster, node: usize) {
    cluster.stop_node(node).await;
    std::fs::remove_dir_all(&cluster.node_config(node).data).unwrap();
    Node::init(cluster.node_config(node)).unwrap();
    cluster.start_node(node).await.unwrap();
}

/// A node's share of the current version, by step, and its key shares.
async fn share(cluster: &TestCluster, node: usize, name: &str) -> (Vec<Vec<u8>>, Vec<Bytes>) {
    let held = cluster.state(node, name).await.committed.unwrap();
    let manifest = staircase_cluster::Manifest::new(held.manifest.unwrap()).unwrap();
    let layout = manifest.layout().unwrap();
    let mut share = (Vec::new(), Vec::new());
    for step in 0..=layout.scheme().step_for(held.threshold as usize).unwrap() {
        let offset = (0..step).filter_map(|step| manifest.step_len(step)).sum();
        let ranges = vec![v1::ByteRange { offset, length: manifest.step_len(step).unwrap() }];
        let request = v1::ReadRequest {
            name: name.into(),
            version: Some(manifest.version()),
            ranges,
            key_shares: step == 0,
            caller_level: 2,
        };
        let mut replies = cluster.node(node).read(request).await.unwrap().into_inner();
        let mut bytes = Vec::new();
        while let Some(reply) = replies.message().await.unwrap() {
            bytes.extend(reply.data);
            share.1.extend(reply.key_shares);
        }
        share.0.push(bytes);
    }
    share
}

async fn repair(cluster: &TestCluster, prefix: &str, scrutiny: Scrutiny) -> Vec<String> {
    let mut options = RepairOptions::default();
    options.scrutiny = scrutiny;
    findings(cluster.dealer.repair(prefix, options)).await
}

async fn verify(cluster: &TestCluster, scrutiny: Scrutiny) -> Vec<String> {
    findings(cluster.dealer.verify("", scrutiny)).await
}
