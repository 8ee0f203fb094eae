//! Damage on many nodes, close together, that leaves each stripe enough shares.

use std::fs;

use bytes::Bytes;
use staircase_client::{ErrorKind, ReadOptions};
use staircase_codec::sealed::STRIPE_SIZE;
use staircase_dealer::Scrutiny;
use staircase_integration_tests::{Dealt, TestCluster, random_bytes};

use crate::{NOTHING, repair, share, verify};

/// A stripe's bytes in each step of a share at (6, 2, 2), roughly.
const WIDTHS: [usize; 3] = [STRIPE_SIZE / 4, STRIPE_SIZE / 12, STRIPE_SIZE / 6];

fn middle_of(stripe: usize, step: usize) -> usize {
    stripe * WIDTHS[step] + WIDTHS[step] / 2
}

/// Flips a bit of a node's only share.
fn rot(cluster: &TestCluster, node: usize, stripe: usize, step: usize) {
    let mut files = cluster.share_files(node).unwrap();
    files.sort();
    let mut bytes = fs::read(&files[step]).unwrap();
    bytes[middle_of(stripe, step)] ^= 4;
    fs::write(&files[step], bytes).unwrap();
}

/// Stores "name", with a wrong byte under a right checksum at each (node, stripe).
async fn store_with_wrong_bytes(cluster: &TestCluster, data: &[u8], wrong: &[(usize, usize)]) {
    let mut dealt = Dealt::new("name", 1, 0, data);
    for &(node, stripe) in wrong {
        let step = &mut dealt.shares[node - 1].steps[0];
        let mut bytes = step.to_vec();
        bytes[middle_of(stripe, 0)] ^= 4;
        *step = Bytes::from(bytes);
    }
    dealt.stage(cluster, 1..=6).await;
    assert!(dealt.commit(cluster, 1..=6).await);
}

/// Two nodes are damaged in each of the first three stripes.
async fn rotten_everywhere(data: &Bytes) -> (TestCluster, Vec<Vec<u8>>) {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", data.clone()).await.unwrap();
    let (sound, _) = share(&cluster, 1, "name").await;
    for node in 1..=6 {
        rot(&cluster, node, node % 3, 0);
    }
    (cluster, sound)
}

#[tokio::test]
async fn every_share_is_repaired_if_each_stripe_has_enough() {
    let data = random_bytes(1, 3 * STRIPE_SIZE + 9);
    let (cluster, sound) = rotten_everywhere(&data).await;
    let fixed: Vec<_> = (1..=6).map(|node| format!("name {node} damaged fixed")).collect();
    assert_eq!(repair(&cluster, "", Scrutiny::Checksums).await, fixed);
    assert!(share(&cluster, 1, "name").await.0 == sound);
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test]
async fn an_object_reads_if_each_stripe_has_enough() {
    let data = random_bytes(1, 10 * STRIPE_SIZE + 9);
    let (cluster, _) = rotten_everywhere(&data).await;
    let report = cluster.read("name", ReadOptions::new(), &data).await.unwrap();
    assert_eq!((report.d, report.suspects.len()), (4, 6));
    let range = ReadOptions::new().range(300_000, Some(700_000));
    cluster.read("name", range, &data[300_000..=700_000]).await.unwrap();

    // This stripe has no four whole shares left, but its first step is sound on all six.
    for node in 1..=3 {
        rot(&cluster, node, 4, 2);
    }
    cluster.read("name", ReadOptions::new(), &data).await.unwrap();
}

#[tokio::test]
async fn wrong_bytes_and_failed_checksums_are_got_past_together() {
    let cluster = TestCluster::start().await;
    let data = random_bytes(1, 10 * STRIPE_SIZE);
    store_with_wrong_bytes(&cluster, &data, &[(1, 0), (2, 1), (3, 2), (4, 9)]).await;
    rot(&cluster, 5, 3, 0);
    rot(&cluster, 6, 4, 0);
    cluster.read("name", ReadOptions::new(), &data).await.unwrap();
    assert_eq!(repair(&cluster, "", Scrutiny::Bytes).await.len(), 6);
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test]
async fn one_stripe_with_too_few_shares_fails_and_nothing_is_replaced() {
    let data = random_bytes(1, 3 * STRIPE_SIZE);
    let (cluster, _) = rotten_everywhere(&data).await;
    rot(&cluster, 1, 2, 0);
    let files = cluster.share_files(1).unwrap();
    assert_eq!(cluster.client.get("name").await.unwrap_err().kind(), ErrorKind::TooFewNodes);
    assert_eq!(repair(&cluster, "", Scrutiny::Bytes).await.last().unwrap(), "name failed");
    assert!(files.iter().all(|file| file.exists()));
}
