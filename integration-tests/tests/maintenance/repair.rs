//! Finding what is wrong, and putting it right.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use staircase_client::{ErrorKind, ReadOptions};
use staircase_dealer::{DealerConfig, DealerServer, RepairOptions, Scrutiny};
use staircase_integration_tests::{
    Dealt, TestCluster, disk_use, eventually, files_under, findings, random_bytes,
};
use staircase_proto::{Address, Identity, v1};

use crate::{NOTHING, assert_reads_from_every_set, fill, repair, share, verify, wipe};

#[tokio::test(flavor = "multi_thread")]
async fn each_node_in_turn_is_wiped_and_refilled_byte_for_byte_under_load() {
    let mut cluster = TestCluster::start().await;
    let objects = fill(&cluster).await;
    let dealer = cluster.dealer.clone();
    let stop = AtomicBool::new(false);
    let load = async {
        let mut rounds = 0;
        while !stop.load(Ordering::Relaxed) {
            let name = format!("live/{}", rounds % 3);
            let data = random_bytes(rounds, 200_000);
            dealer.put(&name, data.clone()).await.unwrap();
            assert!(dealer.client().get(&name).await.unwrap() == data);
            if rounds % 4 == 3 {
                dealer.delete(&name).await.unwrap();
            }
            rounds += 1;
        }
        rounds
    };
    let replace = async {
        for node in 1..=6 {
            let mut before = Vec::new();
            for (name, _) in &objects {
                before.push(share(&cluster, node, name).await);
            }
            wipe(&mut cluster, node).await;
            let mut done = repair(&cluster, "", Scrutiny::Bytes).await;
            done.retain(|line| line.starts_with("kept"));
            assert_eq!(
                done,
                objects.each_ref().map(|(name, _)| format!("{name} {node} missing fixed"))
            );
            for ((name, _), before) in objects.iter().zip(before) {
                assert!(share(&cluster, node, name).await == before, "{name} on node {node}");
            }
            assert_eq!(repair(&cluster, "kept", Scrutiny::Bytes).await, NOTHING);
        }
        stop.store(true, Ordering::Relaxed);
    };
    assert!(tokio::join!(load, replace).0 > 6);
    repair(&cluster, "", Scrutiny::Bytes).await;
    assert_eq!(repair(&cluster, "", Scrutiny::Bytes).await, NOTHING);
    for name in cluster.names("live").await {
        assert_reads_from_every_set(&cluster, &name, &cluster.client.get(&name).await.unwrap())
            .await;
    }
    for (name, data) in &objects {
        assert_reads_from_every_set(&cluster, name, data).await;
    }
}

#[tokio::test]
async fn two_lost_nodes_are_refilled_and_what_cannot_be_is_listed_and_left() {
    let mut cluster = TestCluster::start().await;
    fill(&cluster).await;
    let before = share(&cluster, 5, "kept/large").await;
    let raised = share(&cluster, 1, "kept/raised").await;
    cluster.client.put("later", "x").await.unwrap();
    wipe(&mut cluster, 2).await;
    wipe(&mut cluster, 5).await;
    let status = cluster.client.status("", |_| ()).await.unwrap();
    assert_eq!(
        (status.objects, status.degraded, status.reads_survive, status.writes_survive),
        (5, 5, None, Some(1))
    );

    let mut options = RepairOptions::default();
    options.dry_run = true;
    assert_eq!(
        findings(cluster.dealer.repair("l", options)).await,
        ["later 2 missing", "later 5 missing"]
    );
    assert_eq!(cluster.state(2, "later").await.committed, None);
    let done = repair(&cluster, "", Scrutiny::Records).await;
    let last = [
        "kept/raised 2 missing",
        "kept/raised 5 missing",
        "kept/raised failed",
        "later 2 missing fixed",
        "later 5 missing fixed",
    ];
    assert_eq!(done[6..], last);
    assert!(
        share(&cluster, 5, "kept/large").await == before
            && share(&cluster, 1, "kept/raised").await == raised
    );
    assert_eq!(cluster.client.status("kept/l", |_| ()).await.unwrap().reads_survive, Some(2));
}

fn flip(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 4;
    fs::write(file, bytes).unwrap();
}

/// Flips a bit in the first value of one of a stopped node's sled trees.
fn flip_in_sled(data: &Path, tree: &str) {
    let opened =
        std::iter::repeat_with(|| sled::open(data.join("db"))).take(100_000).find_map(Result::ok);
    let tree = opened.unwrap().open_tree(tree).unwrap();
    let (key, mut value) = tree.first().unwrap().unwrap();
    value[8] ^= 4;
    tree.insert(key, value).unwrap();
    tree.flush().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_rot_is_found_blamed_and_repaired() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("large", random_bytes(1, 700_000)).await.unwrap();
    cluster.dealer.put("small", "secret").await.unwrap();
    fn step(data: &Path, step: usize) -> std::path::PathBuf {
        let mut files = files_under(&data.join("shares"));
        files.sort();
        files.swap_remove(step)
    }
    type Damage = (&'static str, &'static str, fn(&Path));
    let damages: [Damage; 9] = [
        ("large", "damaged", |data| flip(&step(data, 0), 9)),
        ("large", "damaged", |data| flip(&step(data, 1), 50_000)),
        ("large", "damaged", |data| flip(&step(data, 2), 100_000)),
        ("large", "damaged", |data| flip(&data.join("keys"), 2 * 64)),
        ("large", "missing", |data| flip_in_sled(data, "records")),
        ("small", "damaged", |data| flip_in_sled(data, "blocks")),
        ("large", "damaged", |data| fs::remove_file(step(data, 2)).unwrap()),
        ("large", "damaged", |data| fs::write(step(data, 1), "short").unwrap()),
        ("large", "damaged", |data| fs::remove_dir_all(data.join("shares")).unwrap()),
    ];
    for (i, (name, kind, damage)) in damages.into_iter().enumerate() {
        let node = i % 6 + 1;
        let before = share(&cluster, node, name).await;
        let line = format!("{name} {node} {kind}");
        eventually("the old share goes", async || cluster.file_count() == 6 * 3).await;
        cluster.stop_node(node).await;
        damage(&cluster.node_config(node).data);
        for scrutiny in [Scrutiny::Bytes, Scrutiny::Checksums] {
            cluster.stop_node(node).await;
            cluster.start_node(node).await.unwrap();
            let sent = async || {
                cluster
                    .client
                    .node_status()
                    .await
                    .iter()
                    .flatten()
                    .map(|s| s.share_bytes_sent)
                    .sum::<u64>()
            };
            let sent_before = sent().await;
            assert_eq!(verify(&cluster, scrutiny).await, [&*line], "damage {i}");
            assert_eq!(sent().await == sent_before, scrutiny == Scrutiny::Checksums);
        }
        let other = node % 6 + 1;
        let untouched = cluster.share_files(other).unwrap();
        assert_eq!(repair(&cluster, "", Scrutiny::Checksums).await, [line + " fixed"]);
        assert!(
            share(&cluster, node, name).await == before
                && cluster.share_files(other).unwrap() == untouched
        );
        assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
    }
}

#[tokio::test]
async fn wrong_shares_with_right_checksums_are_found_in_every_step() {
    let cluster = TestCluster::start().await;
    type Change = fn(&mut v1::StageRequest);
    fn spoil(bytes: &mut Bytes) {
        *bytes = bytes.iter().enumerate().map(|(at, byte)| byte ^ u8::from(at == 0)).collect();
    }
    let changes: [Change; 6] = [
        |share| spoil(&mut share.steps[0]),
        |share| spoil(&mut share.steps[1]),
        |share| spoil(&mut share.steps[2]),
        |share| spoil(&mut share.finish.as_mut().unwrap().key_shares[0]),
        |share| spoil(&mut share.finish.as_mut().unwrap().key_shares[2]),
        |share| share.finish.as_mut().unwrap().manifest.as_mut().unwrap().written_at_ms ^= 1,
    ];
    for (node, change) in (1..).zip(changes) {
        let name = format!("object{node}");
        let mut dealt = Dealt::new(&name, 1, 0, &random_bytes(1, 5000));
        let right = dealt.shares[node - 1].clone();
        change(&mut dealt.shares[node - 1]);
        dealt.stage(&cluster, 1..=6).await;
        dealt.commit(&cluster, 1..=6).await;
        assert_eq!(verify(&cluster, Scrutiny::Bytes).await.len(), 1);
        let done = repair(&cluster, "", Scrutiny::Bytes).await;
        assert!(
            done.len() == 1
                && done[0].starts_with(&format!("{name} {node} "))
                && done[0].ends_with("fixed"),
            "{done:?}"
        );
        let (steps, keys) = share(&cluster, node, &name).await;
        assert!(steps == right.steps && keys == right.finish.unwrap().key_shares);
    }
}

#[tokio::test]
async fn damage_on_more_than_n_minus_t_nodes_is_repaired_if_it_is_in_different_places() {
    let cluster = TestCluster::start().await;
    let data = random_bytes(1, 7 << 20);
    cluster.dealer.put("name", data.clone()).await.unwrap();
    for node in 1..=3 {
        flip(cluster.share_files(node).unwrap().iter().min().unwrap(), node * 550_000);
    }
    assert_eq!(
        repair(&cluster, "", Scrutiny::Bytes).await,
        [1, 2, 3].map(|node| format!("name {node} damaged fixed"))
    );
    cluster.read("name", ReadOptions::new().from_nodes(1..=4), &data).await.unwrap();
}

#[tokio::test]
async fn a_truncation_on_z_nodes_is_neither_undone_nor_spread() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    let version = cluster.state(1, "name").await.committed.unwrap().manifest.unwrap().version;
    for node in [1, 2] {
        cluster
            .node(node)
            .truncate(v1::TruncateRequest { name: "name".into(), version, threshold: 6 })
            .await
            .unwrap();
    }
    for scrutiny in [Scrutiny::Checksums, Scrutiny::Bytes] {
        assert_eq!(repair(&cluster, "", scrutiny).await, NOTHING);
    }
    assert_eq!(cluster.client.status("", |_| ()).await.unwrap().reads_survive, Some(0));
    assert_eq!(
        [share(&cluster, 2, "name").await.0.len(), share(&cluster, 3, "name").await.0.len()],
        [1, 3]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repair_that_a_delete_or_an_overwrite_overtakes_revives_nothing() {
    let mut cluster = TestCluster::start().await;
    for deleted in [true, false] {
        cluster.dealer.put("name", random_bytes(1, 30 << 20)).await.unwrap();
        wipe(&mut cluster, 1).await;
        let shares = cluster.node_config(1).data.join("shares");
        let overtake = async {
            eventually("the repair is under way", async || disk_use(&shares) > 0).await;
            match deleted {
                true => drop(cluster.dealer.delete("name").await.unwrap()),
                false => drop(cluster.dealer.put("name", "new").await.unwrap()),
            }
        };
        tokio::join!(repair(&cluster, "", Scrutiny::Records), overtake);
        let now = cluster.client.get("name").await.map_err(|error| error.kind());
        assert_eq!(now, if deleted { Err(ErrorKind::NotFound) } else { Ok("new".into()) });
        assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
    }
}

#[tokio::test]
async fn tombstones_go_only_when_every_node_has_them_and_the_name_can_be_used_again() {
    let mut cluster =
        TestCluster::with(&Default::default(), |node| node.keep_tombstones = Duration::ZERO).await;
    cluster.client.put("name", "old").await.unwrap();
    cluster.stop_node(6).await;
    cluster.client.delete("name").await.unwrap();
    assert_eq!(cluster.sweep(Duration::ZERO).await, NOTHING);
    cluster.start_node(6).await.unwrap();
    assert_eq!(cluster.sweep(Duration::ZERO).await, ["name 6 missed_delete fixed"]);
    assert_eq!(cluster.sweep(Duration::from_secs(3600)).await, NOTHING);

    // A collection that stopped half way, and a writer who hears only two that it missed.
    let version = cluster.state(1, "name").await.committed.unwrap().manifest.unwrap().version;
    for node in 1..=4 {
        cluster
            .node(node)
            .forget(v1::ForgetRequest { name: "name".into(), version })
            .await
            .unwrap();
        cluster.stop_node(node).await;
        cluster.start_node(node).await.unwrap();
    }
    cluster.client.put("name", "new").await.unwrap();
    cluster.read("name", ReadOptions::new().from_nodes(3..=6), b"new").await.unwrap();

    cluster.client.delete("name").await.unwrap();
    assert_eq!(cluster.sweep(Duration::ZERO).await.len(), 6);
    for node in 1..=6 {
        assert_eq!(
            cluster.node(node).list(v1::ListRequest::default()).await.unwrap().get_ref().names,
            []
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dealer_repairs_what_a_read_found_damaged_without_being_asked() {
    let cluster = TestCluster::start().await;
    let view = cluster.client_config().with_security(cluster.security(&Identity::Dealer));
    let mut config = DealerConfig::new(Address::loopback(0), view);
    config.watch_interval = Duration::from_millis(50);
    let _dealer = DealerServer::start(config).await.unwrap();
    let data = random_bytes(1, 300_000);
    cluster.dealer.put("name", data.clone()).await.unwrap();
    let rotten = cluster.share_files(2).unwrap().into_iter().min().unwrap();
    flip(&rotten, 9);
    assert_eq!(cluster.read("name", ReadOptions::new(), &data).await.unwrap().d, 5);
    eventually("it is replaced", async || !rotten.exists()).await;
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test]
async fn what_only_a_few_nodes_hold_is_not_overlooked() {
    let mut cluster = TestCluster::start().await;
    // Node 6 has one name only staged, and misses its delete.
    let deleted = Dealt::new("deleted", 1, 0, &random_bytes(1, 300_000));
    deleted.stage(&cluster, 1..=6).await;
    deleted.commit(&cluster, 1..=5).await;
    cluster.stop_node(6).await;
    cluster.client.delete("deleted").await.unwrap();
    cluster.start_node(6).await.unwrap();
    let lone = Dealt::new("lone", 1, 0, b"x");
    lone.stage(&cluster, 1..=2).await;
    lone.commit(&cluster, 1..=2).await;
    let done = repair(&cluster, "", Scrutiny::Bytes).await;
    assert_eq!(done, ["deleted 6 missed_delete fixed", "lone 1 invented", "lone 2 invented"]);
    assert_eq!(cluster.file_count(), 0);
}

#[tokio::test]
async fn a_share_that_the_disk_will_not_read_counts_as_damaged() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", random_bytes(1, 300_000)).await.unwrap();
    // Reading a folder fails with an I/O error, as reading a bad sector does.
    let file = cluster.share_files(2).unwrap().remove(0);
    std::fs::remove_file(&file).and_then(|()| std::fs::create_dir(&file)).unwrap();
    assert_eq!(verify(&cluster, Scrutiny::Checksums).await, ["name 2 damaged"]);
}

#[tokio::test]
async fn a_nodes_running_totals_are_those_that_a_start_counts() {
    let mut cluster =
        TestCluster::with(&Default::default(), |node| node.retention = Duration::from_secs(600))
            .await;
    fill(&cluster).await;
    cluster.stop_node(1).await;
    cluster.dealer.put("missed", "late share").await.unwrap();
    cluster.start_node(1).await.unwrap();
    cluster.client.get("missed").await.unwrap();
    cluster.dealer.put("kept/inline", "overwritten").await.unwrap();
    cluster.dealer.delete("kept/empty").await.unwrap();
    cluster.raise("kept/large", 6).await.unwrap();
    assert_eq!(repair(&cluster, "", Scrutiny::Records).await, ["missed 1 missing fixed"]);
    let totals = async |cluster: &TestCluster| {
        let status = cluster.node(1).status(v1::StatusRequest {}).await.unwrap().into_inner();
        (status.objects, status.bytes)
    };
    let running = totals(&cluster).await;
    cluster.stop_node(1).await;
    cluster.start_node(1).await.unwrap();
    assert_eq!((running, running.0), (totals(&cluster).await, 4));
}
