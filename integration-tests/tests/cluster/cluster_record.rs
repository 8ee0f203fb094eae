//! The scheme and the level that nodes record, and callers whose configs differ from them.

use futures_util::TryStreamExt;
use staircase_client::{Client, ClientConfig, Error, ErrorKind, PutOptions, Scheme};
use staircase_dealer::{Dealer, RepairOptions};
use staircase_integration_tests::{Dealt, TestCluster, findings};
use staircase_party_node::Node;
use staircase_proto::v1;

/// An admin whose config lists the first `n` nodes, and one that is not there if need be.
fn admin_with(cluster: &TestCluster, n: usize, k: usize, z: usize) -> Dealer {
    let own = cluster.client.config();
    let mut nodes = own.nodes().to_vec();
    nodes.resize(n, cluster.dealer_address().clone());
    let scheme = Scheme::new(n, k, z).unwrap();
    let config = ClientConfig::new(own.cluster().clone(), nodes, scheme, own.security().clone());
    let patience = std::time::Duration::from_secs(60);
    Dealer::new(Client::new(config.unwrap().with_patience(patience, patience)).unwrap())
}

/// The z and the level that each node records.
async fn recorded(cluster: &TestCluster) -> Vec<Option<(usize, u32)>> {
    let nodes = cluster.client.node_status().await.into_iter();
    nodes.map(|node| node.unwrap().cluster_record.map(|record| (record.z, record.level))).collect()
}

async fn set_by_hand(cluster: &TestCluster, node: usize, record: v1::ClusterRecord) {
    let replaces = cluster.state(node, "name").await.cluster_record;
    let request = v1::SetClusterRecordRequest { record: Some(record), replaces };
    cluster.node(node).set_cluster_record(request).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_change_is_made_with_a_wrong_config() {
    let cluster = TestCluster::start().await;
    assert_eq!(recorded(&cluster).await, [Some((2, 2)); 6]);
    let stored = cluster.dealer.put("name", "secret").await.unwrap().object;

    for (n, k, z) in [(5, 2, 2), (7, 2, 2), (6, 2, 1), (6, 3, 1)] {
        let wrong = admin_with(&cluster, n, k, z);
        let errors = [
            wrong.put("name", "other").await.err(),
            wrong.delete("name").await.err(),
            wrong.repair("", RepairOptions::default()).try_next().await.err(),
            wrong.refresh("", PutOptions::default()).try_next().await.err(),
            wrong.client().plan_threshold("name", 5, |_, _| ()).await.err(),
        ];
        let both = format!("n = {n}, k = {k}, z = {z}, but the nodes record n = 6, k = 2, z = 2");
        for error in errors.map(Option::unwrap) {
            assert!(error.to_string().contains(&both), "{error}");
            assert_eq!(error.kind(), ErrorKind::Invalid);
        }
    }
    assert_eq!(cluster.client.stat("name").await.unwrap(), stored);
    assert_eq!(cluster.state(1, "name").await.staged, []);

    // A weaker scheme may still be asked for, and a stronger config does no harm.
    let mut options = PutOptions::default();
    options.z = Some(1);
    cluster.dealer.put_stream("weak", tokio_stream::empty(), options).await.unwrap();
    admin_with(&cluster, 6, 1, 3).put("strong", "secret").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_refuses_a_share_that_was_dealt_for_another_n() {
    let cluster = TestCluster::with(&Scheme::new(7, 2, 2).unwrap(), |_| ()).await;
    // As from release 0.1.0, which checks nothing, with six of the seven nodes in its config.
    let share = Dealt::new("name", 1, 0, b"secret").shares.remove(0);
    let refusal = cluster.node(1).stage(tokio_stream::iter([share])).await.unwrap_err();
    assert!(refusal.message().contains("n = 6, k = 2, z = 2, but the cluster has n = 7"));
    assert_eq!(cluster.state(1, "name").await.staged, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn z_nodes_with_another_scheme_block_nothing_and_spread_nothing() {
    let cluster = TestCluster::start().await;
    for node in [1, 2] {
        let record = v1::ClusterRecord { n: 6, k: 1, z: 5, revision: u64::MAX, level: 2 };
        set_by_hand(&cluster, node, record).await;
    }
    cluster.dealer.put("name", "secret").await.unwrap();
    findings(cluster.dealer.repair("", RepairOptions::default())).await;
    assert_eq!(recorded(&cluster).await[2..], [Some((2, 2)); 4]);

    cluster.client.plan_scheme_record().await.unwrap().apply().await.unwrap();
    assert_eq!(recorded(&cluster).await, [Some((2, 2)); 6]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_without_a_record_gets_a_scheme_and_then_a_level() {
    let mut cluster =
        TestCluster::with(&Scheme::default(), |node| node.first_cluster_record = None).await;
    assert_eq!(recorded(&cluster).await, [None; 6]);
    admin_with(&cluster, 6, 2, 1).put("name", "secret").await.unwrap();

    let dry_run = v1::ClusterRecordRequest { dry_run: true };
    let reply = cluster.dealer_service().upgrade(dry_run).await.unwrap().into_inner();
    assert_eq!((reply.before, reply.changed.len()), (None, 6));
    cluster.dealer_service().record_scheme(v1::ClusterRecordRequest::default()).await.unwrap();
    assert_eq!(recorded(&cluster).await, [Some((2, 1)); 6]);
    assert!(admin_with(&cluster, 6, 2, 1).put("name", "secret").await.is_err());
    assert!(admin_with(&cluster, 5, 2, 2).client().plan_scheme_record().await.is_err());

    // An upgrade that loses a node half way is finished by running it again.
    let plan = cluster.client.plan_upgrade().await.unwrap();
    cluster.stop_node(6).await;
    assert!(matches!(plan.apply().await, Err(Error::RecordUnfinished { .. })));
    let again = cluster.client.plan_upgrade().await;
    assert!(matches!(again, Err(Error::TooFewNodes { needed: 6, have: 5, .. })));
    cluster.start_node(6).await.unwrap();
    assert_eq!(recorded(&cluster).await[4..], [Some((2, 2)), Some((2, 1))]);
    cluster.dealer_service().upgrade(v1::ClusterRecordRequest::default()).await.unwrap();
    assert_eq!(recorded(&cluster).await, [Some((2, 2)); 6]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repair_passes_a_changed_scheme_on_to_replaced_nodes() {
    let mut cluster = TestCluster::start().await;
    let admin = admin_with(&cluster, 6, 1, 3);
    admin.client().plan_scheme_record().await.unwrap().apply().await.unwrap();
    assert!(matches!(cluster.dealer.put("name", "").await, Err(Error::OtherScheme { .. })));

    // Node 5 starts again from the cluster's first record, and node 6 from none.
    cluster.node_config(6).first_cluster_record = None;
    for node in [5, 6] {
        cluster.stop_node(node).await;
        std::fs::remove_dir_all(&cluster.node_config(node).data).unwrap();
        Node::init(cluster.node_config(node)).unwrap();
        cluster.start_node(node).await.unwrap();
    }
    assert_eq!(recorded(&cluster).await[4..], [Some((2, 2)), None]);
    findings(admin_with(&cluster, 6, 1, 3).repair("", RepairOptions::default())).await;
    assert_eq!(recorded(&cluster).await, [Some((3, 2)); 6]);
}
