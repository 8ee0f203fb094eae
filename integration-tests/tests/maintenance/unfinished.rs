//! Refreshes and puts that have staged their shares, and have not committed them.

use std::time::Duration;

use staircase_client::{PutOptions, ReadOptions, ThresholdReport};
use staircase_integration_tests::{Dealt, Passage, TestCluster, Valve, eventually, findings};
use staircase_proto::v1;

use crate::NOTHING;

fn set_all(valves: &[Valve], method: &str, passage: Passage) {
    valves.iter().for_each(|valve| valve.set(method, passage));
}

/// Leaves what a refresh of "name" leaves if it is killed once it has staged on the first `nodes`.
async fn kill_a_refresh(cluster: &TestCluster, nodes: usize, options: PutOptions) {
    let (dealer, valves) = cluster.behind_valves(Duration::MAX);
    set_all(&valves[nodes..], "Stage", Passage::Cut);
    set_all(&valves, "Commit", Passage::Cut);
    assert_eq!(findings(dealer.refresh("name", options)).await, ["name failed"]);
}

/// The threshold of each staged share of "name".
async fn staged(cluster: &TestCluster, nodes: impl IntoIterator<Item = usize>) -> Vec<u32> {
    let mut thresholds = Vec::new();
    for node in nodes {
        let state = cluster.state(node, "name").await;
        thresholds.extend(state.staged.iter().map(|held| held.threshold));
    }
    thresholds
}

async fn raise(cluster: &TestCluster, to: usize) -> ThresholdReport {
    cluster.client.plan_threshold("name", to, |_, _| ()).await.unwrap().apply().await.unwrap()
}

#[tokio::test]
async fn a_threshold_change_reaches_the_copy_that_a_killed_refresh_left() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", "secret").await.unwrap();
    kill_a_refresh(&cluster, 6, PutOptions::default()).await;

    cluster.stop_node(6).await;
    assert_eq!(raise(&cluster, 5).await.threshold_in_force, 5);
    assert_eq!(staged(&cluster, 1..=5).await, [5; 5]);
    cluster.start_node(6).await.unwrap();
    cluster.raise("name", 6).await.unwrap();
    assert_eq!(staged(&cluster, 1..=6).await, [6; 6]);
    assert_eq!(cluster.client.get("name").await.unwrap(), "secret");
}

#[tokio::test]
async fn a_copy_that_cannot_take_the_new_threshold_is_reported_until_a_refresh_replaces_it() {
    let mut one_step = PutOptions::default();
    one_step.steps = vec![4];
    for (nodes, options) in [(5, PutOptions::default()), (6, one_step)] {
        let cluster = TestCluster::start().await;
        cluster.dealer.put("name", "secret").await.unwrap();
        kill_a_refresh(&cluster, nodes, options).await;

        let report = raise(&cluster, 6).await;
        assert_eq!((report.threshold_in_force, report.missed.len()), (4, nodes));
        assert!(report.missed[0].cause().contains("unfinished refresh"), "{report:?}");

        assert_eq!(findings(cluster.dealer.refresh("", PutOptions::default())).await, NOTHING);
        cluster.raise("name", 6).await.unwrap();
        assert!(staged(&cluster, 1..=6).await.is_empty());
    }
}

#[tokio::test]
async fn a_copy_is_reported_if_it_would_read_with_the_shares_that_z_nodes_deny() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", "secret").await.unwrap();
    kill_a_refresh(&cluster, 5, PutOptions::default()).await;
    // To a caller, nodes that erase their shares look like nodes that hide them.
    let version = cluster.state(1, "name").await.staged[0].manifest.as_ref().unwrap().version;
    for (node, erase) in [(4, false), (4, true), (5, false), (5, true)] {
        let request = v1::AbandonRequest { name: "name".into(), version, erase };
        cluster.node(node).abandon(request).await.unwrap();
    }

    let report = raise(&cluster, 5).await;
    assert_eq!((report.threshold_in_force, report.missed.len()), (4, 3));
}

#[tokio::test]
async fn a_refresh_that_commits_just_after_a_threshold_change_has_the_new_threshold() {
    let cluster = TestCluster::start().await;
    let before = cluster.dealer.put("name", "secret").await.unwrap().object;
    let (dealer, valves) = cluster.behind_valves(Duration::MAX);
    set_all(&valves, "Commit", Passage::Held);
    let overtake = async {
        eventually("it commits", async || valves[0].calls("Commit") > 0).await;
        cluster.raise("name", 5).await.unwrap();
        set_all(&valves, "Commit", Passage::Open);
    };
    let (found, ()) = tokio::join!(findings(dealer.refresh("", PutOptions::default())), overtake);
    assert_eq!(found, NOTHING);
    let after = cluster.client.stat("name").await.unwrap();
    assert!(after.threshold == 5 && after.version() != before.version(), "{after:?}");
    cluster.read("name", ReadOptions::new().from_nodes(2..=6), b"secret").await.unwrap();
}

#[tokio::test]
async fn a_refresh_whose_shares_arrive_after_a_threshold_change_leaves_none_if_it_is_killed() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", "secret").await.unwrap();
    let (dealer, valves) = cluster.behind_valves(Duration::MAX);
    set_all(&valves, "Stage", Passage::Held);
    set_all(&valves, "Abandon", Passage::Cut);
    let overtake = async {
        eventually("it stages", async || valves[0].calls("Stage") > 0).await;
        cluster.raise("name", 5).await.unwrap();
        set_all(&valves, "Stage", Passage::Open);
    };
    let (found, ()) = tokio::join!(findings(dealer.refresh("", PutOptions::default())), overtake);
    assert_eq!(found, ["name failed"]);
    assert!(staged(&cluster, 1..=6).await.is_empty());
}

#[tokio::test]
async fn work_that_outlasts_the_grace_is_not_a_leftover() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("refreshed", "secret").await.unwrap();
    let (dealer, valves) = cluster.behind_valves(Duration::MAX);
    set_all(&valves, "Commit", Passage::Held);
    // A refresh by 0.1.0 shows that it is alive only by reading its new shares.
    let read_back = Dealt::new("read back", 1, 0, b"secret");
    read_back.stage(&cluster, 1..=6).await;
    let read = v1::ReadRequest {
        name: "read back".into(),
        version: read_back.manifest.version,
        ..Default::default()
    };

    let sweeps = async {
        eventually("both commit", async || valves[0].calls("Commit") == 2).await;
        // This one is the youngest, so once it is erased the others have outlasted the grace.
        Dealt::new("dead", 1, 0, b"secret").stage(&cluster, 1..=6).await;
        let is_swept = async || {
            cluster.node(1).read(read.clone()).await.unwrap();
            let erased = cluster.sweep(Duration::from_secs(3)).await;
            assert!(erased.iter().all(|line| line.starts_with("dead")), "{erased:?}");
            !erased.is_empty()
        };
        eventually("the dead write is erased", is_swept).await;
        set_all(&valves, "Commit", Passage::Open);
    };
    let refresh = findings(dealer.refresh("refreshed", PutOptions::default()));
    let (found, put, ()) = tokio::join!(refresh, dealer.put("put", "secret"), sweeps);
    assert_eq!(found, NOTHING);
    assert_eq!(put.unwrap().missed, []);
    assert!(read_back.commit(&cluster, 1..=6).await);
}
