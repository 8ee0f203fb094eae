//! Nodes that are down, or full.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use staircase_client::{Error, ErrorKind, ReadOptions, Scheme};
use staircase_integration_tests::{TestCluster, eventually, random_bytes};

use crate::{kind, nodes};

#[tokio::test]
async fn a_write_says_which_nodes_it_missed_and_fails_below_its_quorum() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "first").await.unwrap();
    cluster.stop_node(3).await;
    assert_eq!(nodes(&cluster.client.put("name", "second").await.unwrap().missed), [3]);

    cluster.stop_node(5).await;
    let error = cluster.client.put("name", "third").await.unwrap_err();
    let message = error.to_string();
    assert_eq!(error.kind(), ErrorKind::TooFewNodes);
    assert!(
        message.contains("5 nodes are needed, but only 4") && message.contains("nodes 3, 5"),
        "{message}"
    );
    assert_eq!(kind(cluster.client.delete("name").await), Some(ErrorKind::TooFewNodes));
    assert_eq!(cluster.client.get("name").await.unwrap(), "second");

    // Four nodes are up, and one of them has only the first version.
    cluster.start_node(3).await.unwrap();
    cluster.stop_node(1).await;
    assert_eq!(kind(cluster.client.get("name").await), Some(ErrorKind::TooFewNodes));
    cluster.start_node(5).await.unwrap();
    assert_eq!(cluster.client.get("name").await.unwrap(), "second");
}

#[tokio::test]
async fn nodes_that_die_during_a_write_leave_the_old_version() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let mut upload = cluster.dealer.upload("name", &Default::default()).await.unwrap();
    upload.write(random_bytes(1, 3 << 20)).await.unwrap();
    cluster.stop_node(1).await;
    cluster.stop_node(2).await;
    assert_eq!(kind(upload.finish(Default::default()).await), Some(ErrorKind::TooFewNodes));
    assert_eq!(cluster.client.get("name").await.unwrap(), "old");
    for node in 3..=6 {
        assert!(cluster.state(node, "name").await.staged.is_empty());
    }
}

#[tokio::test]
async fn a_node_that_dies_during_a_read_costs_only_the_next_step() {
    let mut cluster = TestCluster::start().await;
    let secret = random_bytes(1, 40 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    let mut download = cluster.client.read("name", ReadOptions::new()).await.unwrap();
    cluster.stop_node(4).await;
    assert!(download.bytes().await.unwrap() == secret);
    let report = download.report();
    assert!(report.d == 5 && report.downloaded_bytes() < secret.len() as u64 * 5 / 3, "{report:?}");
}

#[tokio::test]
async fn a_node_that_missed_a_delete_neither_revives_nor_keeps_the_object() {
    let mut cluster = TestCluster::start().await;
    for name in ["read", "swept"] {
        cluster.client.put(name, random_bytes(1, 300_000)).await.unwrap();
    }
    cluster.stop_node(6).await;
    for name in ["read", "swept"] {
        assert_eq!(nodes(&cluster.client.delete(name).await.unwrap()), [6]);
    }
    cluster.start_node(6).await.unwrap();
    cluster.stop_node(1).await;
    cluster.stop_node(2).await;
    assert_eq!((cluster.names("").await, cluster.share_files(6).unwrap().len()), (vec![], 6));

    assert_eq!(kind(cluster.client.get("read").await), Some(ErrorKind::NotFound));
    assert_eq!(cluster.share_files(6).unwrap().len(), 3);
    assert_eq!(cluster.sweep(Duration::MAX).await, ["swept 6 missed_delete fixed"]);
    assert_eq!(cluster.file_count(), 0);
}

#[tokio::test]
async fn a_threshold_change_that_missed_a_node_is_unfinished_until_run_again() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    let plan = cluster.client.plan_threshold("name", 5, |_, _| ()).await.unwrap();
    cluster.stop_node(2).await;
    let report = plan.apply().await.unwrap();
    assert_eq!((nodes(&report.missed), report.threshold_in_force), (vec![2], 5));
    assert_eq!(cluster.client.get("name").await.unwrap(), "secret");

    cluster.start_node(2).await.unwrap();
    assert_eq!(cluster.read("name", ReadOptions::new(), b"secret").await.unwrap().d, 6);
    assert_eq!(cluster.state(2, "name").await.committed.unwrap().threshold, 4);
    cluster.raise("name", 5).await.unwrap();
    assert_eq!(cluster.state(2, "name").await.committed.unwrap().threshold, 5);
}

#[tokio::test]
async fn a_sweep_completes_a_threshold_change_but_not_at_the_cost_of_the_object() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    cluster.stop_node(2).await;
    cluster.client.plan_threshold("name", 5, |_, _| ()).await.unwrap().apply().await.unwrap();
    cluster.start_node(2).await.unwrap();
    for node in [5, 6] {
        cluster.stop_node(node).await;
    }
    assert_eq!(cluster.sweep(Duration::MAX).await, ["name 2 missed_truncation", "name failed"]);
    cluster.start_node(5).await.unwrap();
    assert_eq!(cluster.sweep(Duration::MAX).await, ["name 2 missed_truncation fixed"]);
    assert_eq!(cluster.state(2, "name").await.committed.unwrap().threshold, 5);
}

#[tokio::test]
async fn a_plan_is_refused_if_its_nodes_have_gone_since() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    let plan = cluster.client.plan_threshold("name", 6, |_, _| ()).await.unwrap();
    cluster.stop_node(6).await;
    assert_eq!(kind(plan.apply().await), Some(ErrorKind::TooFewNodes));
    assert_eq!(cluster.client.get("name").await.unwrap(), "secret");
}

#[tokio::test]
async fn a_threshold_change_that_missed_too_many_says_that_the_old_one_is_in_force() {
    let mut cluster = TestCluster::with(&Scheme::new(6, 1, 1).unwrap(), |_| ()).await;
    cluster.client.put("name", "secret").await.unwrap();
    cluster.stop_node(1).await;
    cluster.stop_node(2).await;
    let plan = cluster.client.plan_threshold("name", 4, |_, _| ()).await.unwrap();
    let report = plan.apply().await.unwrap();
    assert_eq!((nodes(&report.missed), report.threshold_in_force), (vec![1, 2], 2));
}

#[tokio::test]
async fn a_full_node_is_missed_and_two_fail_the_write() {
    let mut cluster = TestCluster::start().await;
    let fill = async |cluster: &mut TestCluster, node| {
        cluster.stop_node(node).await;
        cluster.node_config(node).reserve = u64::MAX;
        cluster.start_node(node).await.unwrap();
    };
    fill(&mut cluster, 1).await;
    let missed = cluster.client.put("name", "old").await.unwrap().missed;
    assert_eq!(missed[0].to_string(), "node 1: the node's disk is full");

    fill(&mut cluster, 2).await;
    for size in [1, 20 << 20] {
        let error = cluster.client.put("name", random_bytes(1, size)).await.unwrap_err();
        assert!(error.to_string().contains("nodes 1, 2: the node's disk is full"), "{error}");
        assert_eq!(cluster.client.get("name").await.unwrap(), "old");
    }
    eventually("the failed writes go", async || cluster.file_count() == 0).await;
    assert_eq!(cluster.client.delete("name").await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_merges_pages_that_differ_from_node_to_node() {
    let mut cluster = TestCluster::start().await;
    let names: Vec<_> = (0..1100).map(|i| format!("{i:04}")).collect();
    // Each node misses another part, so the nodes' pages end at different names.
    for (node, part) in (1..).zip([&names[..30], &names[30..90], &names[90..]]) {
        cluster.stop_node(node).await;
        let puts = stream::iter(part).map(|name| cluster.dealer.put(name, "")).buffer_unordered(32);
        puts.try_for_each(async |_| Ok::<_, Error>(())).await.unwrap();
        cluster.start_node(node).await.unwrap();
    }
    assert!(cluster.names("").await == names);
    cluster.stop_node(5).await;
    cluster.stop_node(6).await;
    assert!(cluster.names("10").await == names[1000..]);
    cluster.stop_node(4).await;
    assert_eq!(kind(cluster.client.list("").next().await), Some(ErrorKind::TooFewNodes));
}

#[tokio::test]
async fn a_node_that_refuses_shares_does_not_count_for_writes() {
    let mut cluster = TestCluster::start().await;
    cluster.stop_node(2).await;
    cluster.node_config(2).reserve = u64::MAX;
    cluster.start_node(2).await.unwrap();
    let status = cluster.client.status("", |_| ()).await.unwrap();
    assert_eq!((status.reads_survive, status.writes_survive), (Some(2), Some(0)));
}
