//! What reads return, and what they cost.

use staircase_client::{ErrorKind, ReadOptions, Scheme};
use staircase_integration_tests::{TestCluster, random_bytes};

use crate::{STRIPE, from_every, kind};

#[tokio::test]
async fn every_set_of_nodes_sends_exactly_its_prefix() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 2 * STRIPE + 104);
    cluster.client.put("name", secret.clone()).await.unwrap();
    for d in 4..=6 {
        // Each stripe has a tag of 16 bytes, and the closing one has nothing else.
        let prefix = |len| Scheme::default().prefix_len(len + 16, d).unwrap() as u64;
        let expected = 2 * prefix(STRIPE) + prefix(104) + prefix(0);
        for options in from_every(d as u32) {
            let report = cluster.read("name", options, &secret).await.unwrap();
            assert_eq!((report.d, report.nodes.len()), (d, d));
            assert!(report.nodes.iter().all(|&(_, bytes)| bytes == expected), "{report:?}");
        }
    }
    assert_eq!(cluster.read("name", ReadOptions::new(), &secret).await.unwrap().d, 6);
}

#[tokio::test]
async fn a_d_that_is_not_a_step_uses_the_largest_step_below_it() {
    let mut cluster = TestCluster::with(&Scheme::with_steps(6, 2, 2, &[6]).unwrap(), |_| ()).await;
    // Too large for its first step to come unasked.
    let secret = random_bytes(1, 40_000);
    cluster.client.put("name", secret.clone()).await.unwrap();
    let report = cluster.read("name", ReadOptions::new().from_nodes(2..=6), &secret).await.unwrap();
    assert_eq!((report.d, report.nodes.len(), report.nodes[0].0), (4, 4, 2));
    cluster.stop_node(3).await;
    let report = cluster.read("name", ReadOptions::new(), &secret).await.unwrap();
    assert_eq!((report.d, report.nodes.len()), (4, 4));
}

#[tokio::test]
async fn chosen_nodes_are_checked_and_never_replaced() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    cluster.stop_node(1).await;
    for (nodes, expected) in [
        (&[2, 3, 4, 0][..], Some(ErrorKind::Invalid)),
        (&[2, 3, 4, 7], Some(ErrorKind::Invalid)),
        (&[2, 3, 4, 4], Some(ErrorKind::TooFewNodes)),
        (&[1, 2, 3, 4], Some(ErrorKind::TooFewNodes)),
        (&[2, 3, 4, 4, 5], None),
    ] {
        let options = ReadOptions::new().from_nodes(nodes.iter().copied());
        assert_eq!(kind(cluster.read("name", options, b"secret").await), expected, "{nodes:?}");
    }
}

#[tokio::test]
async fn ranges_touch_only_their_stripes() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 20 * STRIPE + 100);
    cluster.client.put("name", secret.clone()).await.unwrap();
    for (first, last, stripes) in [
        (0, 0, 1),
        (STRIPE - 1, STRIPE, 2),
        (STRIPE, 2 * STRIPE - 1, 1),
        (3 * STRIPE + 7, 19 * STRIPE + 3, 17),
    ] {
        for d in 4..=6 {
            let options =
                ReadOptions::new().range(first as u64, Some(last as u64)).from_nodes(1..=d);
            let report = cluster.read("name", options, &secret[first..=last]).await.unwrap();
            let one_stripe = d * Scheme::default().prefix_len(STRIPE + 16, d).unwrap();
            assert_eq!(report.downloaded_bytes(), (stripes * one_stripe) as u64);
        }
    }
}

#[tokio::test]
async fn a_range_that_starts_past_the_end_fails_and_one_that_ends_past_it_is_clipped() {
    let cluster = TestCluster::start().await;
    cluster.client.put("ten", "0123456789").await.unwrap();
    cluster.client.put("empty", "").await.unwrap();
    let range = |first, last| ReadOptions::new().range(first, last);
    for last in [Some(9), Some(10), Some(u64::MAX), None] {
        cluster.read("ten", range(7, last), b"789").await.unwrap();
    }
    for (name, options, expected, message) in [
        ("ten", range(10, Some(20)), ErrorKind::Range, "only bytes 0-9"),
        ("ten", range(u64::MAX, None), ErrorKind::Range, "only bytes 0-9"),
        ("empty", range(0, Some(0)), ErrorKind::Range, "is empty"),
        ("ten", range(5, Some(4)), ErrorKind::Invalid, "ends before it starts"),
    ] {
        let error = cluster.read(name, options, b"").await.unwrap_err();
        assert!(error.kind() == expected && error.to_string().contains(message), "{error}");
    }
}

#[tokio::test]
async fn a_rotten_share_is_read_around() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 3 * STRIPE);
    cluster.client.put("name", secret.clone()).await.unwrap();
    crate::rot(&cluster, 2);
    assert_eq!(cluster.read("name", ReadOptions::new(), &secret).await.unwrap().d, 5);
    let error = cluster.read("name", ReadOptions::new().from_nodes(1..=4), b"").await.unwrap_err();
    assert!(error.to_string().contains("node 2: the node's stored share failed"), "{error}");
}

#[tokio::test]
async fn a_small_read_takes_one_round_and_what_came_early_stays_useful() {
    let mut cluster = TestCluster::start().await;
    let secret = random_bytes(1, 1200 - 32);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    // Were a node asked to read, it would count the bytes of the range and not of the whole step.
    let report =
        cluster.read("name", ReadOptions::new().range(5, Some(9)), &secret[5..10]).await.unwrap();
    assert_eq!((report.d, report.downloaded_bytes()), (6, 6 * 300));
    for node in cluster.client.node_status().await {
        assert_eq!(node.unwrap().share_bytes_sent, 300);
    }
    cluster.stop_node(1).await;
    cluster.stop_node(4).await;
    let report = cluster.read("name", ReadOptions::new(), &secret).await.unwrap();
    assert_eq!(report.d, 4);
    assert!((2400..2420).contains(&report.downloaded_bytes()), "{report:?}");
}
