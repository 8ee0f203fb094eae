//! Raising a threshold.

use futures_util::stream;
use staircase_client::{ErrorKind, PutOptions, ReadOptions, Scheme};
use staircase_integration_tests::{TestCluster, random_bytes};
use staircase_party_node::InlineLimit;

use crate::{STRIPE, from_every, kind, rot};

#[tokio::test]
async fn exactly_the_sets_at_the_new_threshold_can_read() {
    for (size, limit) in [(0, InlineLimit::default()), (STRIPE + 9, InlineLimit::UNLIMITED)] {
        let cluster = TestCluster::with(&Scheme::default(), |node| node.inline_limit = limit).await;
        let secret = random_bytes(1, size);
        cluster.client.put("name", secret.clone()).await.unwrap();
        for threshold in [5, 5, 6] {
            cluster.raise("name", threshold).await.unwrap();
            assert_eq!(cluster.client.stat("name").await.unwrap().threshold, threshold);
            for d in 4..=6 {
                let expected = (d < threshold as u32).then_some(ErrorKind::TooFewNodes);
                for options in from_every(d) {
                    assert_eq!(kind(cluster.read("name", options, &secret).await), expected);
                }
            }
        }
        for impossible in [0, 4, 5, 7] {
            assert_eq!(kind(cluster.raise("name", impossible).await), Some(ErrorKind::Invalid));
        }
    }
}

#[tokio::test]
async fn nothing_is_truncated_until_enough_shares_are_proven() {
    let mut cluster = TestCluster::start().await;
    let secret = random_bytes(1, 3 * STRIPE);
    cluster.client.put("name", secret.clone()).await.unwrap();
    let plan = cluster.client.plan_threshold("name", 5, |_, _| ()).await.unwrap();
    assert_eq!(plan.losses_survived(), 1);

    rot(&cluster, 6);
    let plan = cluster.client.plan_threshold("name", 5, |_, _| ()).await.unwrap();
    assert_eq!((plan.intact_nodes(), plan.losses_survived()), (&[1, 2, 3, 4, 5][..], 0));
    assert_eq!(kind(cluster.raise("name", 6).await), Some(ErrorKind::TooFewNodes));
    cluster.stop_node(1).await;
    assert_eq!(kind(cluster.raise("name", 5).await), Some(ErrorKind::TooFewNodes));
    assert_eq!(cluster.read("name", ReadOptions::new(), &secret).await.unwrap().d, 4);
}

#[tokio::test]
async fn an_overwrite_keeps_a_raised_threshold_unless_it_names_a_scheme() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "first").await.unwrap();
    cluster.raise("name", 5).await.unwrap();
    for _ in 0..2 {
        let object = cluster.client.put("name", "again").await.unwrap().object;
        assert_eq!((object.threshold, &object.scheme), (5, &Scheme::default()));
        assert_eq!(cluster.state(1, "name").await.committed.unwrap().threshold, 5);
        cluster.read("name", ReadOptions::new().from_nodes(2..=6), b"again").await.unwrap();
    }
    let mut options = PutOptions::default();
    options.k = Some(2);
    cluster.client.put_stream("name", stream::iter([Ok("last".into())]), options).await.unwrap();
    cluster.read("name", ReadOptions::new().from_nodes(3..=6), b"last").await.unwrap();
}

#[tokio::test]
async fn an_overwrite_is_never_weaker_than_the_cluster_unless_asked() {
    let cluster = TestCluster::start().await;
    // The old version's k, z and raised threshold; and then the new one's z and threshold.
    for (k, z, raised, expected) in [
        (2, 1, None, (2, 4)),
        (4, 1, None, (2, 5)),
        (2, 1, Some(6), (2, 6)),
        (1, 1, Some(3), (2, 4)),
        (1, 3, None, (3, 4)),
    ] {
        let mut options = staircase_client::PutOptions::default();
        options.k = Some(k);
        options.z = Some(z);
        let old = futures_util::stream::iter([Ok("old".into())]);
        cluster.dealer.put_stream("name", old, options).await.unwrap();
        if let Some(threshold) = raised {
            cluster.raise("name", threshold).await.unwrap();
        }
        let new = cluster.client.put("name", "new").await.unwrap().object;
        assert_eq!((new.scheme.z(), new.threshold), expected, "k = {k}, z = {z}, {raised:?}");
    }
}
