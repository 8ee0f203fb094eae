//! A linked object is like any other to reads, repairs, refreshes and a node's own care.

use std::fs;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use staircase_client::{PutOptions, ReadOptions, Scheme};
use staircase_dealer::Scrutiny;
use staircase_integration_tests::{TestCluster, eventually, findings, random_bytes, setting};
use staircase_party_node::Node;
use staircase_proto::v1;

use crate::linking::{begin, complete, is_linked, put_part, put_parts, until_all_answer};
use crate::{NOTHING, assert_reads_from_every_set, repair, share, verify, wipe};

async fn link(cluster: &TestCluster) -> Vec<u8> {
    let (upload, data) = begin(cluster, "name").await;
    complete(&upload).await.unwrap();
    assert!(is_linked(cluster, "name").await);
    data
}

/// A node's share files, the longest last. The shortest are tables.
fn files_by_length(cluster: &TestCluster, node: usize) -> Vec<std::path::PathBuf> {
    let mut files = cluster.share_files(node).unwrap();
    files.sort_by_key(|file| file.metadata().unwrap().len());
    files
}

fn rot(file: &std::path::Path) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn it_reads_whole_and_by_range_before_and_after_a_threshold_change_and_a_refresh() {
    let cluster = TestCluster::start().await;
    let upload = cluster.dealer.begin_multipart("name").unwrap();
    let data = put_parts(&upload, &[0, 300_000, 0, 256 << 10, 700, 0]).await;
    let mut options = PutOptions::default();
    options.attributes.content_type = "text/plain".into();
    let report = upload.complete(&[1, 2, 3, 4, 5, 6], options).await.unwrap();
    assert_eq!(report.object.size, data.len() as u64);
    assert_reads_from_every_set(&cluster, "name", &data).await;

    let edges = [0, 299_999, 300_000, 300_000 + (256 << 10), data.len() - 1];
    for first in edges {
        for last in edges.into_iter().filter(|&last| last >= first) {
            let options = ReadOptions::new().range(first as u64, Some(last as u64));
            let mut download = cluster.client.read("name", options).await.unwrap();
            assert!(download.bytes().await.unwrap() == data[first..=last], "{first}-{last}");
            assert!(last < data.len() - 1 || download.attributes().is_some());
        }
    }

    cluster.raise("name", 5).await.unwrap();
    assert!(cluster.read("name", ReadOptions::new().from_nodes(1..=4), &data).await.is_err());
    cluster.read("name", ReadOptions::new().from_nodes(2..=6), &data).await.unwrap();
    assert_eq!(findings(cluster.dealer.refresh("", PutOptions::default())).await, NOTHING);
    let (object, attributes) = cluster.client.attributes("name").await.unwrap();
    assert_eq!((object.threshold, &*attributes.content_type), (5, "text/plain"));
    assert!(cluster.client.get("name").await.unwrap() == data);

    let empty = cluster.dealer.begin_multipart("empty").unwrap();
    put_parts(&empty, &[0]).await;
    empty.complete(&[1], PutOptions::default()).await.unwrap();
    assert_eq!(cluster.client.get("empty").await.unwrap(), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blank_node_a_rotten_part_and_a_rotten_table_are_repaired_byte_for_byte() {
    let mut cluster = TestCluster::start().await;
    let data = link(&cluster).await;
    let mut before = Vec::new();
    for node in 1..=3 {
        before.push(share(&cluster, node, "name").await);
    }

    wipe(&mut cluster, 1).await;
    until_all_answer(&cluster).await;
    rot(files_by_length(&cluster, 2).last().unwrap());
    assert!(cluster.client.get("name").await.unwrap() == data);
    assert_eq!(verify(&cluster, Scrutiny::Checksums).await, ["name 1 missing", "name 2 damaged"]);
    let fixed = repair(&cluster, "", Scrutiny::Records).await;
    assert_eq!(fixed, ["name 1 missing fixed", "name 2 damaged fixed"]);
    // A rebuilt share is in one piece.
    eventually("the parts are freed", async || cluster.share_files(2).unwrap().len() == 3).await;

    rot(&files_by_length(&cluster, 3)[0]);
    assert_eq!(repair(&cluster, "", Scrutiny::Bytes).await, ["name 3 damaged fixed"]);
    for (node, before) in (1..).zip(before) {
        assert!(share(&cluster, node, "name").await == before, "node {node}");
    }
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_salvages_a_linked_share_and_finds_its_damage_by_itself() {
    let often = |node: &mut staircase_party_node::NodeConfig| {
        if node.number.get() == 3 {
            node.scrub_interval = Duration::from_millis(50);
        }
    };
    let mut cluster = TestCluster::with(&Scheme::default(), often).await;
    link(&cluster).await;
    let before = share(&cluster, 1, "name").await;
    cluster.stop_node(1).await;
    let salvaged = Node::salvage(cluster.node_config(1)).unwrap();
    assert_eq!((salvaged.shares, salvaged.damaged, salvaged.ownerless_files), (1, 0, 0));
    cluster.start_node(1).await.unwrap();
    assert!(share(&cluster, 1, "name").await == before);

    // A start misses a part's file, and a scrub finds rot in one.
    cluster.stop_node(2).await;
    fs::remove_file(files_by_length(&cluster, 2).last().unwrap()).unwrap();
    cluster.start_node(2).await.unwrap();
    assert!(cluster.state(2, "name").await.committed.unwrap().damaged);
    rot(files_by_length(&cluster, 3).last().unwrap());
    let is_known = async || cluster.state(3, "name").await.committed.unwrap().damaged;
    eventually("the scrub finds it", is_known).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_that_does_not_know_of_links_is_refused_and_told_why() {
    let cluster = TestCluster::start().await;
    let (upload, _) = begin(&cluster, "name").await;
    let mut node = cluster.node(1);
    let assert_told = |refusal: tonic::Status| {
        assert!(refusal.message().contains("upgrade this program"), "{refusal}");
    };
    // Release 0.1.0 drops the fields that it does not know.
    let as_old_sends = async |name: &str| {
        let held = cluster.state(1, name).await.committed.unwrap();
        let mut manifest = held.manifest.unwrap();
        let content = manifest.content.as_mut().unwrap();
        content.part_of.clear();
        content.linked = None;
        (manifest, held.proof)
    };
    let replacement = |manifest| {
        let finish = Some(v1::StageFinish {
            manifest: Some(manifest),
            step_lengths: vec![1],
            key_shares: vec![vec![0; 32].into()],
            replace: true,
            parts: Vec::new(),
        });
        tokio_stream::iter([v1::StageRequest { steps: vec!["x".into()], finish }])
    };
    let (part, _) = as_old_sends(&format!(".parts/{}/00001", upload.id())).await;
    assert_told(node.stage(replacement(part)).await.unwrap_err());

    complete(&upload).await.unwrap();
    let (link, proof) = as_old_sends("name").await;
    let read = v1::ReadRequest { name: "name".into(), version: link.version, ..Default::default() };
    assert_told(node.read(read).await.unwrap_err());
    assert_told(node.stage(replacement(link.clone())).await.unwrap_err());
    let commit = v1::CommitRequest { manifest: Some(link), seen_committed: true, proof };
    assert_told(node.commit(commit).await.unwrap_err());
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn parts_of_8_mib_are_read_within_a_thousandth_of_the_bound() {
    let cluster = TestCluster::start().await;
    let upload = cluster.dealer.begin_multipart("name").unwrap();
    let data = put_parts(&upload, &[8 << 20; 3]).await;
    upload.complete(&[1, 2, 3], PutOptions::default()).await.unwrap();
    for d in 4..=6 {
        let report =
            cluster.read("name", ReadOptions::new().from_nodes(1..=d), &data).await.unwrap();
        let bound = (data.len() / (d - 2)) as u64;
        assert_eq!(report.nodes.len(), d);
        for (node, bytes) in report.nodes {
            assert!((bound..bound + bound / 1000).contains(&bytes), "node {node} of {d}: {bytes}");
        }
    }
}

/// So many parts take several calls to open, and a table of several blocks.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn many_parts_are_linked_and_read() {
    let cluster = TestCluster::start().await;
    let upload = cluster.dealer.begin_multipart("name").unwrap();
    let numbers: Vec<_> = (1..=setting("PARTS", 300) as u32).collect();
    let part = |number: u32| random_bytes(number.into(), 10 + number as usize % 50);
    let put = async |&number: &u32| drop(put_part(&upload, number, &part(number)).await);
    stream::iter(&numbers).for_each_concurrent(32, put).await;

    upload.complete(&numbers, PutOptions::default()).await.unwrap();
    assert!(is_linked(&cluster, "name").await);
    let data: Vec<_> = numbers.iter().flat_map(|&number| part(number)).collect();
    assert!(cluster.client.get("name").await.unwrap() == data);
    assert_eq!(verify(&cluster, Scrutiny::Checksums).await, NOTHING);
    assert_eq!(cluster.names("").await, ["name"]);
}
