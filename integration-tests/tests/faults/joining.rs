//! Nodes that are replaced with blank ones, or restored from old copies of their folders.

use std::fs;
use std::time::Duration;

use staircase_client::{Error, ErrorKind};
use staircase_integration_tests::{Dealt, TestCluster, files_under, findings};
use staircase_party_node::Node;
use staircase_proto::v1::{self, Reason};
use tempfile::TempDir;

use crate::kind;

const NONE: [usize; 0] = [];

async fn replace(cluster: &mut TestCluster, node: usize) {
    cluster.stop_node(node).await;
    fs::remove_dir_all(&cluster.node_config(node).data).unwrap();
    Node::init(cluster.node_config(node)).unwrap();
    cluster.start_node(node).await.unwrap();
}

/// Copies of the folders of some nodes.
struct Backup {
    dir: TempDir,
    nodes: Vec<usize>,
}

#[derive(PartialEq)]
enum Restore {
    Declared,
    Silent,
}

impl Backup {
    async fn of(cluster: &mut TestCluster, nodes: impl IntoIterator<Item = usize>) -> Self {
        let backup = Self { dir: tempfile::tempdir().unwrap(), nodes: nodes.into_iter().collect() };
        for &node in &backup.nodes {
            cluster.stop_node(node).await;
            let data = cluster.node_config(node).data.clone();
            for file in files_under(&data) {
                let copy = backup.dir.path().join(node.to_string());
                let copy = copy.join(file.strip_prefix(&data).unwrap());
                fs::create_dir_all(copy.parent().unwrap()).unwrap();
                fs::copy(file, copy).unwrap();
            }
            cluster.start_node(node).await.unwrap();
        }
        backup
    }

    async fn restore(self, cluster: &mut TestCluster, how: Restore) {
        for &node in &self.nodes {
            cluster.stop_node(node).await;
            let config = cluster.node_config(node);
            fs::remove_dir_all(&config.data).unwrap();
            fs::rename(self.dir.path().join(node.to_string()), &config.data).unwrap();
            if how == Restore::Declared {
                Node::declare_restored(config).unwrap();
            }
            cluster.start_node(node).await.unwrap();
        }
    }
}

async fn joining(cluster: &TestCluster) -> Vec<usize> {
    let statuses = (1..).zip(cluster.client.node_status().await);
    let joining = statuses.filter(|(_, status)| status.as_ref().is_ok_and(|status| status.joining));
    joining.map(|(node, _)| node).collect()
}

async fn head(cluster: &TestCluster, node: usize, name: &str) -> Option<v1::Manifest> {
    cluster.state(node, name).await.committed?.manifest
}

#[tokio::test]
async fn a_replacement_is_joining_until_a_whole_repair_gives_it_the_tombstones() {
    let mut cluster = TestCluster::start().await;
    assert_eq!(joining(&cluster).await, NONE);
    for name in ["deleted", "kept"] {
        cluster.dealer.put(name, "text").await.unwrap();
    }
    cluster.dealer.delete("deleted").await.unwrap();
    replace(&mut cluster, 1).await;
    findings(cluster.dealer.repair("kept", Default::default())).await;
    findings(cluster.dealer.verify("", Default::default())).await;
    cluster.stop_node(1).await;
    cluster.start_node(1).await.unwrap();
    assert_eq!(joining(&cluster).await, [1]);

    cluster.sweep(Duration::ZERO).await;
    assert_eq!(head(&cluster, 1, "deleted").await.unwrap().content, None);
    cluster.stop_node(1).await;
    cluster.start_node(1).await.unwrap();
    assert_eq!(joining(&cluster).await, NONE);
    cluster.stop_node(2).await;
    assert_eq!(cluster.names("").await, ["kept"]);
}

#[tokio::test]
async fn a_replacement_gets_the_floor() {
    let mut cluster =
        TestCluster::with(&Default::default(), |node| node.keep_tombstones = Duration::ZERO).await;
    cluster.dealer.put("name", "text").await.unwrap();
    cluster.dealer.delete("name").await.unwrap();
    assert_eq!(cluster.sweep(Duration::ZERO).await.len(), 6);
    replace(&mut cluster, 1).await;
    cluster.sweep(Duration::MAX).await;
    assert_eq!(cluster.state(1, "name").await.counter_floor, 2);
}

#[tokio::test]
async fn a_repair_that_began_before_a_restore_cannot_end_its_joining() {
    let mut cluster = TestCluster::start().await;
    replace(&mut cluster, 1).await;
    let status = cluster.node(1).status(v1::StatusRequest {}).await.unwrap().into_inner();
    Backup::of(&mut cluster, [1]).await.restore(&mut cluster, Restore::Declared).await;
    let request = v1::CatchUpRequest { counter_floor: 0, joining_id: status.joining_id };
    let refusal = cluster.node(1).catch_up(request).await.unwrap_err();
    assert_eq!(Reason::of(&refusal), Some(Reason::Conflict));
    assert_eq!(joining(&cluster).await, [1]);
}

#[tokio::test]
async fn a_node_keeps_a_young_tombstone_whoever_asks_so_a_restore_brings_nothing_back() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", "secret").await.unwrap();
    let backup = Backup::of(&mut cluster, 1..=3).await;
    cluster.dealer.delete("name").await.unwrap();
    cluster.sweep(Duration::ZERO).await;
    let version = head(&cluster, 6, "name").await.expect("the tombstone is kept").version;
    let forget = v1::ForgetRequest { name: "name".into(), version };
    let refusal = cluster.node(6).forget(forget).await.unwrap_err();
    assert_eq!(Reason::of(&refusal), Some(Reason::Conflict));

    backup.restore(&mut cluster, Restore::Silent).await;
    assert_eq!(cluster.names("").await, [""; 0]);
    assert_eq!(kind(cluster.client.get("name").await), Some(ErrorKind::NotFound));
    assert_eq!(head(&cluster, 1, "name").await.unwrap().content, None);
}

#[tokio::test]
async fn a_get_of_a_version_with_too_few_shares_erases_nothing() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", "old").await.unwrap();
    let three = Backup::of(&mut cluster, 1..=3).await;
    let fourth = Backup::of(&mut cluster, [4]).await;
    let old = head(&cluster, 1, "name").await;
    cluster.dealer.put("name", "new").await.unwrap();
    three.restore(&mut cluster, Restore::Silent).await;

    assert_eq!(kind(cluster.client.get("name").await), Some(ErrorKind::TooFewNodes));
    assert!(cluster.sweep(Duration::ZERO).await.contains(&"name failed".to_owned()));
    assert_eq!(head(&cluster, 1, "name").await, old);

    // So the old version can still be had. A repair leaves the later one's last shares alone too.
    fourth.restore(&mut cluster, Restore::Silent).await;
    assert_eq!(cluster.client.get("name").await.unwrap(), "old");
    cluster.sweep(Duration::ZERO).await;
    assert_ne!(head(&cluster, 6, "name").await, old);

    assert_eq!(cluster.dealer.put("name", "newest").await.unwrap().missed, []);
    assert_eq!(cluster.client.get("name").await.unwrap(), "newest");
}

#[tokio::test]
async fn declared_restores_hide_no_write_and_an_admin_can_accept_the_loss() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", "old").await.unwrap();
    let backup = Backup::of(&mut cluster, 1..=4).await;
    cluster.dealer.put("name", "new").await.unwrap();
    backup.restore(&mut cluster, Restore::Declared).await;
    assert!(matches!(cluster.client.get("name").await, Err(Error::Undecided { .. })));
    assert_eq!(cluster.sweep(Duration::ZERO).await, ["name failed"]);
    assert_eq!(joining(&cluster).await, [1, 2, 3, 4]);

    cluster.stop_node(6).await;
    assert!(matches!(cluster.dealer.put("other", "").await, Err(Error::Joining { .. })));
    assert!(matches!(cluster.client.list("").next().await, Err(Error::Joining { .. })));

    let ended = cluster.dealer_service().end_joining(v1::EndJoiningRequest {}).await.unwrap();
    assert_eq!(ended.get_ref().nodes, [1, 2, 3, 4]);
    assert_eq!(cluster.client.get("name").await.unwrap(), "old");
}

#[tokio::test]
async fn a_new_cluster_of_blank_nodes_works_before_its_first_repair() {
    let mut cluster = TestCluster::start().await;
    for node in 1..=6 {
        replace(&mut cluster, node).await;
    }
    cluster.dealer.put("name", "text").await.unwrap();
    for node in [1, 2] {
        cluster.stop_node(node).await;
    }
    assert_eq!(cluster.client.get("name").await.unwrap(), "text");
    for node in [1, 2] {
        cluster.start_node(node).await.unwrap();
    }
    cluster.sweep(Duration::MAX).await;
    assert_eq!(joining(&cluster).await, NONE);
}

#[tokio::test]
async fn a_listing_goes_on_past_a_name_that_is_undecided() {
    let mut cluster = TestCluster::start().await;
    for name in ["a", "c"] {
        cluster.dealer.put(name, "text").await.unwrap();
    }
    let remnant = Dealt::new("b", 3, 0, b"remnant");
    remnant.stage(&cluster, 1..=2).await;
    assert!(remnant.commit(&cluster, 1..=2).await);
    cluster.stop_node(6).await;

    let mut listing = cluster.client.list("");
    assert_eq!(listing.next().await.unwrap().unwrap().name.as_str(), "a");
    assert!(matches!(listing.next().await, Err(Error::Undecided { .. })));
    assert_eq!(listing.next().await.unwrap().unwrap().name.as_str(), "c");

    let request = v1::ListObjectsRequest::default();
    assert!(cluster.dealer_service().list(request.clone()).await.is_err());
    let page = cluster.dealer_service().list_past_undecided(request).await.unwrap().into_inner();
    assert_eq!(page.objects.len(), 2);
    assert_eq!(page.undecided, ["b"]);
}

#[tokio::test]
async fn blank_nodes_do_not_join_on_each_others_word_while_the_rest_are_down() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", "text").await.unwrap();
    for node in 1..=4 {
        replace(&mut cluster, node).await;
    }
    for node in [5, 6] {
        cluster.stop_node(node).await;
    }
    cluster.sweep(Duration::MAX).await;
    assert_eq!(joining(&cluster).await, [1, 2, 3, 4]);
}
