//! Nodes that remember what the others have forgotten, and writes that were cut off.

use std::time::Duration;

use staircase_client::{Error, ErrorKind, NodeFailure, PutOptions};
use staircase_integration_tests::{Dealt, TestCluster};
use staircase_proto::v1::{self, Reason};

use crate::kind;

/// Gives `nodes`, and no others, a tombstone of "name" that is above `counter`.
async fn tombstone_on(cluster: &TestCluster, counter: u64, nodes: impl IntoIterator<Item = usize>) {
    let tombstone = Dealt::new("name", counter, 0, b"").tombstone();
    for node in nodes {
        cluster.node(node).delete(tombstone.commit_request(true)).await.unwrap();
    }
}

/// A put whose counter is chosen before `nodes` get a later tombstone.
async fn put_beneath_tombstone(
    cluster: &TestCluster,
    nodes: &[usize],
) -> Result<Vec<usize>, Error> {
    let mut upload = cluster.dealer.upload("name", &PutOptions::default()).await.unwrap();
    upload.write("new".into()).await.unwrap();
    tombstone_on(cluster, 5, nodes.to_vec()).await;
    let report = upload.finish(Default::default()).await?;
    Ok(report.missed.iter().map(NodeFailure::node).collect())
}

#[tokio::test]
async fn a_node_that_keeps_nothing_is_named_as_missed() {
    let cluster = TestCluster::start().await;
    assert_eq!(put_beneath_tombstone(&cluster, &[6]).await.unwrap(), [6]);
    assert_eq!(cluster.client.get("name").await.unwrap(), "new");
}

#[tokio::test]
async fn a_put_that_too_few_nodes_keep_fails_and_leaves_nothing() {
    let cluster = TestCluster::start().await;
    let error = put_beneath_tombstone(&cluster, &[5, 6]).await.unwrap_err();
    assert!(matches!(error, Error::TooFewNodes { needed: 5, have: 4, .. }), "{error}");
    assert!(error.to_string().contains("nodes 5, 6: kept nothing"), "{error}");
    assert_eq!(cluster.state(1, "name").await.staged, []);

    assert_eq!(cluster.dealer.put("name", "again").await.unwrap().missed, []);
    assert_eq!(cluster.client.get("name").await.unwrap(), "again");
}

#[tokio::test]
async fn a_put_that_a_real_delete_overtakes_succeeds_and_finishes_the_delete() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", "old").await.unwrap();
    assert!(put_beneath_tombstone(&cluster, &[4, 5, 6]).await.unwrap().is_empty());
    for node in 1..=6 {
        let state = cluster.state(node, "name").await;
        assert_eq!(state.committed.unwrap().manifest.unwrap().content, None, "node {node}");
    }
}

#[tokio::test]
async fn a_tombstone_too_far_ahead_to_have_raced_with_a_put_does_not_stand_in_for_it() {
    let cluster = TestCluster::start().await;
    let upload = cluster.dealer.upload("name", &PutOptions::default()).await.unwrap();
    tombstone_on(&cluster, 1 << 25, 4..=6).await;
    let error = upload.finish(Default::default()).await.unwrap_err();
    assert!(matches!(error, Error::TooFewNodes { needed: 5, have: 3, .. }), "{error}");
}

#[tokio::test]
async fn a_commit_that_nodes_with_an_unknown_later_version_drop_is_not_acknowledged() {
    let cluster = TestCluster::start().await;
    let upload = cluster.dealer.upload("name", &PutOptions::default()).await.unwrap();
    let remembered = Dealt::new("name", 9, 0, b"from a backup");
    remembered.stage(&cluster, 5..=6).await;
    assert!(remembered.commit(&cluster, 5..=6).await);
    let error = upload.finish(Default::default()).await.unwrap_err();
    assert!(matches!(error, Error::Unconfirmed { needed: 5, have: 4, .. }), "{error}");
}

#[tokio::test]
async fn a_put_that_was_cut_off_in_its_commit_does_not_appear_after_a_delete() {
    let mut cluster = TestCluster::start().await;
    let cut_off = Dealt::new("name", 1, 0, b"cut off");
    cut_off.stage(&cluster, 1..=6).await;
    assert!(cut_off.commit(&cluster, [6]).await);
    cluster.stop_node(6).await;

    cluster.dealer.delete("name").await.unwrap();
    cluster.start_node(6).await.unwrap();
    cluster.sweep(Duration::MAX).await;
    assert_eq!(kind(cluster.client.get("name").await), Some(ErrorKind::NotFound));
}

#[tokio::test]
async fn a_delete_clears_a_name_that_only_one_node_still_has() {
    let cluster = TestCluster::start().await;
    for node in 1..=6 {
        let name = format!("on-{node}");
        let remnant = Dealt::new(&name, 3, 0, b"remnant");
        remnant.stage(&cluster, [node]).await;
        assert!(remnant.commit(&cluster, [node]).await);

        assert_eq!(cluster.client.delete(&name).await.unwrap(), []);
        let head = cluster.state(node, &name).await.committed.unwrap();
        assert_eq!(head.manifest.unwrap().content, None);
        assert_eq!(kind(cluster.client.delete(&name).await), Some(ErrorKind::NotFound));
    }
}

#[tokio::test]
async fn no_writer_can_use_the_counters_up() {
    let cluster = TestCluster::start().await;
    let last = Dealt::new("name", u64::MAX - 1, 0, b"").tombstone();
    for node in 1..=6 {
        let staged = cluster.node(node).stage(tokio_stream::iter([last.shares[0].clone()])).await;
        let committed = cluster.node(node).delete(last.commit_request(true)).await;
        for refusal in [staged.unwrap_err(), committed.unwrap_err()] {
            assert_eq!(Reason::of(&refusal), Some(Reason::Invalid));
            assert!(refusal.message().contains("counter"), "{refusal}");
        }
        let forget = v1::ForgetRequest { name: "name".into(), version: last.manifest.version };
        cluster.node(node).forget(forget).await.unwrap();
    }
    assert_eq!(cluster.dealer.put("other", "still works").await.unwrap().missed, []);
}

#[tokio::test]
async fn a_name_that_was_deleted_before_most_nodes_were_replaced_is_kept_by_all_six() {
    let mut cluster = TestCluster::start().await;
    for text in ["first", "second"] {
        cluster.dealer.put("name", text).await.unwrap();
    }
    cluster.dealer.delete("name").await.unwrap();
    for node in 1..=4 {
        cluster.stop_node(node).await;
        std::fs::remove_dir_all(&cluster.node_config(node).data).unwrap();
        staircase_party_node::Node::init(cluster.node_config(node)).unwrap();
        cluster.start_node(node).await.unwrap();
        cluster.sweep(Duration::MAX).await;
    }
    assert_eq!(cluster.dealer.put("name", "again").await.unwrap().missed, []);
    for node in 1..=6 {
        let head = cluster.state(node, "name").await.committed.unwrap();
        assert!(head.staged && head.manifest.unwrap().content.is_some(), "node {node}");
    }
}
