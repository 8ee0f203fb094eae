//! Writers that race, die or have wrong clocks.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use staircase_client::{Error, ErrorKind, ReadOptions, Scheme};
use staircase_integration_tests::{Dealt, Passage, TestCluster, eventually, random_bytes};
use staircase_proto::limits::HEARTBEAT;

use crate::kind;

#[tokio::test(flavor = "multi_thread")]
async fn while_many_overwrite_one_name_a_reader_always_gets_one_whole_version() {
    let cluster = TestCluster::start().await;
    let content = |writer: u8| vec![writer; 1 + usize::from(writer) * 9000];
    cluster.client.put("name", content(0)).await.unwrap();
    let done = AtomicBool::new(false);
    let write = async |writer| {
        for _ in 0..10 {
            cluster.dealer.put("name", content(writer)).await.unwrap();
        }
    };
    let writers = async {
        join_all((1..=32).map(write)).await;
        done.store(true, Ordering::Relaxed);
    };
    let read = async |_| {
        while !done.load(Ordering::Relaxed) {
            let bytes = cluster.client.get("name").await.unwrap();
            assert!(bytes == content(bytes[0]));
            assert_eq!(cluster.names("").await, ["name"]);
        }
    };
    tokio::join!(writers, join_all((0..4).map(read)));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_paused_read_survives_an_overwrite_for_longer_than_old_versions_are_kept() {
    let retention = HEARTBEAT + Duration::from_secs(3);
    let cluster = TestCluster::with(&Scheme::default(), |node| node.retention = retention).await;
    let secret = random_bytes(1, 30 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    cluster.dealer.put("unread", random_bytes(2, 300_000)).await.unwrap();
    let mut download = cluster.client.read("name", ReadOptions::new()).await.unwrap();
    for name in ["name", "unread"] {
        cluster.client.put(name, "new").await.unwrap();
    }
    eventually("the unread version goes", async || cluster.file_count() <= 6 * 3).await;
    assert!(download.bytes().await.unwrap() == secret);
    assert_eq!(cluster.client.get("name").await.unwrap(), "new");
}

#[tokio::test]
async fn a_read_that_a_delete_overtakes_fails_and_says_so() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", random_bytes(1, 30 << 20)).await.unwrap();
    let mut download = cluster.client.read("name", ReadOptions::new()).await.unwrap();
    cluster.client.delete("name").await.unwrap();
    assert_eq!(kind(download.bytes().await), Some(ErrorKind::Conflict));
    assert!(download.chunk().await.is_err());
}

#[tokio::test]
async fn order_does_not_depend_on_clocks() {
    let cluster = TestCluster::start().await;
    for (counter, clock, text) in
        [(1, u64::MAX, "from the future"), (2, 0, "from 1970"), (3, u64::MAX, "again")]
    {
        let version = Dealt::new("name", counter, clock, text.as_bytes());
        version.stage(&cluster, 1..=6).await;
        assert!(version.commit(&cluster, 1..=6).await);
        assert_eq!(cluster.client.get("name").await.unwrap(), text);
    }
    cluster.client.put("name", "now").await.unwrap();
    assert_eq!(cluster.client.get("name").await.unwrap(), "now");
}

#[tokio::test]
async fn a_client_that_disconnects_half_way_commits_nothing() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let stalled = stream::iter([Ok(random_bytes(1, 4 << 20))]).chain(stream::pending());
    tokio::select! {
        _ = cluster.client.put_stream("name", stalled, Default::default()) => panic!("it ended"),
        () = eventually("shares arrive", async || cluster.file_count() == 6 * 3) => {}
    }
    eventually("the partial shares go", async || cluster.file_count() == 0).await;
    assert_eq!(cluster.client.get("name").await.unwrap(), "old");
}

#[tokio::test]
async fn a_writer_that_dies_before_its_commit_leaves_nothing_visible_and_is_swept() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("old", "old").await.unwrap();
    let dead = ["old", "new"].map(|name| Dealt::new(name, 2, 0, &random_bytes(1, 300_000)));
    dead[0].stage(&cluster, 1..=6).await;
    dead[1].stage(&cluster, 1..=2).await;
    assert_eq!(cluster.client.get("old").await.unwrap(), "old");
    assert_eq!(cluster.names("").await, ["old"]);

    let erased = async |cluster: &TestCluster, after| {
        cluster
            .sweep(after)
            .await
            .iter()
            .filter(|line| line.ends_with("abandoned_write fixed"))
            .count()
    };
    assert_eq!(erased(&cluster, Duration::from_secs(3600)).await, 0);
    // The node that is down might be the one that has them committed.
    cluster.stop_node(6).await;
    assert_eq!(erased(&cluster, Duration::ZERO).await, 0);
    cluster.start_node(6).await.unwrap();
    assert_eq!((erased(&cluster, Duration::ZERO).await, cluster.file_count()), (6 + 2, 0));
    assert!(!dead[0].commit(&cluster, 1..=1).await);
    assert_eq!(cluster.client.get("old").await.unwrap(), "old");
}

#[tokio::test]
async fn a_writer_that_dies_during_its_commit_is_finished_and_never_swept() {
    let mut cluster = TestCluster::start().await;
    for name in ["read", "swept"] {
        cluster.client.put(name, "old").await.unwrap();
        let dead = Dealt::new(name, 2, 0, b"new");
        dead.stage(&cluster, 1..=5).await;
        assert!(dead.commit(&cluster, 1..=1).await);
    }
    assert_eq!(cluster.client.get("read").await.unwrap(), "new");
    assert_eq!(
        cluster.sweep(Duration::ZERO).await,
        ["read 6 missing fixed", "swept 6 missing fixed"]
    );
    // The only node that the writer reached is no longer needed.
    cluster.stop_node(1).await;
    for name in ["read", "swept"] {
        assert_eq!(cluster.client.get(name).await.unwrap(), "new");
    }
}

#[tokio::test]
async fn a_threshold_change_that_races_an_overwrite_leaves_the_new_version_whole() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let plan = cluster.client.plan_threshold("name", 6, |_, _| ()).await.unwrap();
    cluster.client.put("name", "new").await.unwrap();
    assert_eq!(kind(plan.apply().await), Some(ErrorKind::Conflict));
    cluster.read("name", ReadOptions::new().from_nodes(1..=4), b"new").await.unwrap();

    for round in 0..20 {
        let name = format!("race {round}");
        cluster.client.put(&name, "old").await.unwrap();
        let plan = cluster.client.plan_threshold(&name, 6, |_, _| ()).await.unwrap();
        let (_, put) = tokio::join!(plan.apply(), cluster.dealer.put(&name, "new"));
        let threshold = match put {
            Err(Error::RaisedMeanwhile(_)) => cluster.dealer.put(&name, "new").await,
            other => other,
        }
        .unwrap()
        .object
        .threshold;
        cluster.read(&name, ReadOptions::new().from_nodes(1..=threshold), b"new").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_work_throughout_a_threshold_change() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 20 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    let mut under_way = cluster.client.read("name", ReadOptions::new()).await.unwrap();
    let keep_reading = async {
        loop {
            cluster
                .read("name", ReadOptions::new().range(0, Some(99)), &secret[..100])
                .await
                .unwrap();
        }
    };
    tokio::select! {
        () = keep_reading => {}
        raised = async { cluster.raise("name", 5).await.and(cluster.raise("name", 6).await) } => raised.unwrap(),
    }
    assert!(under_way.bytes().await.unwrap() == secret);
}

#[tokio::test]
async fn a_put_that_began_before_a_threshold_change_does_not_undo_it() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let upload = cluster.dealer.upload("name", &Default::default()).await.unwrap();
    cluster.raise("name", 6).await.unwrap();
    assert!(matches!(upload.finish(Default::default()).await, Err(Error::RaisedMeanwhile(_))));
    assert_eq!(cluster.client.stat("name").await.unwrap().threshold, 6);
}

#[tokio::test]
async fn nodes_that_answered_before_an_overwrite_reached_them_are_still_read() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let (reader, proxies) = cluster.behind_proxies(Duration::MAX).await;
    reader.client().stat("name").await.unwrap();
    proxies[3..].iter().for_each(|proxy| proxy.set(Passage::Held));
    let before: Vec<_> = proxies.iter().map(|proxy| proxy.carried()).collect();
    let overwrite = async {
        // The request alone is shorter than this.
        let answered = async || (0..3).all(|i| proxies[i].carried() > before[i] + 200);
        eventually("three nodes answer", answered).await;
        cluster.client.put("name", "new").await.unwrap();
        proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    };
    assert_eq!(tokio::join!(reader.client().get("name"), overwrite).0.unwrap(), "new");
}
