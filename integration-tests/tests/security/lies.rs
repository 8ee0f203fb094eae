//! Each lie that a node can tell, and what a reader and a writer make of it.

use std::time::Duration;

use staircase_client::{Client, Error, ErrorKind, ReadOptions, Scheme};
use staircase_dealer::{Dealer, RepairOptions};
use staircase_integration_tests::{Dealt, TestCluster, findings, random_bytes};
use staircase_proto::v1;

use crate::dishonest::{Lie, with_liars};

const SIZE: usize = 300_000;

/// Reads "name", checks the bytes, and gives the nodes that the read names, with their causes.
async fn named(client: &Client, expected: &[u8]) -> Result<Vec<(usize, String)>, Error> {
    let mut download = client.read("name", ReadOptions::new()).await?;
    assert!(download.bytes().await? == expected, "wrong bytes");
    Ok(download.report().suspects.iter().map(|s| (s.node(), s.cause().to_owned())).collect())
}

fn nodes(named: Result<Vec<(usize, String)>, Error>) -> Vec<usize> {
    named.unwrap().into_iter().map(|(node, _)| node).collect()
}

fn later(by: u64) -> Lie {
    Lie::manifest(move |_, manifest| {
        let version = manifest.version.as_mut().unwrap();
        version.counter = version.counter.saturating_add(by);
    })
}

/// Stores "name" twice, and "other" once. Gives each lie about them, with what a read should say.
async fn prepare(cluster: &TestCluster) -> Vec<(Lie, &'static str)> {
    cluster.client.put("name", random_bytes(0, SIZE)).await.unwrap();
    let old = cluster.state(1, "name").await.committed;
    cluster.client.put("name", random_bytes(1, SIZE)).await.unwrap();
    for _ in 0..2 {
        cluster.client.put("other", random_bytes(2, SIZE)).await.unwrap();
    }
    let tombstone = Lie::manifest(|held, manifest| {
        (held.threshold, manifest.content) = (0, None);
        manifest.version.as_mut().unwrap().counter += 1;
    });
    let content = |change: fn(&mut v1::Content)| {
        Lie::manifest(move |_, m| m.content.iter_mut().for_each(change))
    };
    vec![
        (Lie::Bytes, "wrong share bytes"),
        (Lie::KeyShares, "wrong key share"),
        (Lie::ShortBytes, "malformed"),
        (content(|content| content.size -= 1), "wrong manifest"),
        (content(|content| content.key_hash = vec![0; 32].into()), "wrong manifest"),
        (content(|content| content.size = u64::MAX), "malformed"),
        (later(1), "no writer made"),
        (later(u64::MAX), "no writer made"),
        (tombstone, "no writer made"),
        (
            Lie::state(|state| state.committed.iter_mut().for_each(|held| held.threshold = 6)),
            "higher threshold",
        ),
        (Lie::state(move |state| state.committed = old.clone()), "older version"),
        (Lie::state(|state| state.committed = None), "older version"),
        (Lie::Swap("other"), ""),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn one_liar_is_named_and_changes_nothing() {
    let cluster = TestCluster::start().await;
    let lies = prepare(&cluster).await;
    let secret = random_bytes(1, SIZE);
    assert_eq!(named(&cluster.client, &secret).await.unwrap(), []);
    let truth = cluster.client.stat("name").await.unwrap();
    for (i, (lie, cause)) in lies.into_iter().enumerate() {
        let liar = i % 6 + 1;
        let (client, _liars) = with_liars(&cluster, &[(liar, lie)]).await;
        let said = named(&client, &secret).await.unwrap();
        assert!(
            said.len() == 1 && said[0].0 == liar && said[0].1.contains(cause),
            "lie {i}: {said:?}"
        );
        assert_eq!(client.list("n").next().await.unwrap(), Some(truth.clone()));
        // A repair acts on what nodes say, and must not spread a lie to the honest ones.
        let mut options = RepairOptions::default();
        options.grace = Duration::ZERO;
        let found = findings(Dealer::new(client).repair("name", options)).await;
        assert!(found.iter().all(|line| line.starts_with(&format!("name {liar} "))), "{found:?}");
        assert_eq!(cluster.client.stat("name").await.unwrap(), truth);
        assert_eq!(named(&cluster.client, &secret).await.unwrap(), [], "lie {i}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_two_liars_are_named_even_if_they_tell_the_same_lie() {
    let cluster = TestCluster::start().await;
    let lies = prepare(&cluster).await;
    let secret = random_bytes(1, SIZE);
    for (i, (first, _)) in lies.iter().enumerate() {
        for (j, (second, _)) in lies.iter().enumerate().skip(i) {
            let pair = [i % 3 + 1, j % 3 + 4];
            let (client, _liars) =
                with_liars(&cluster, &[(pair[0], first.clone()), (pair[1], second.clone())]).await;
            assert_eq!(nodes(named(&client, &secret).await), pair, "lies {i} and {j}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_than_z_liars_that_do_not_collude_are_named_up_to_n_minus_t() {
    let cluster = TestCluster::with(&Scheme::new(6, 1, 1).unwrap(), |_| ()).await;
    let secret = random_bytes(1, SIZE);
    cluster.client.put("name", secret.clone()).await.unwrap();
    for lies in [[1, 2, 3, 4].map(later), [Lie::Bytes, Lie::KeyShares, later(1), Lie::ShortBytes]] {
        let (client, _liars) =
            with_liars(&cluster, &Vec::from_iter([1, 2, 4, 6].into_iter().zip(lies))).await;
        assert_eq!(nodes(named(&client, &secret).await), [1, 2, 4, 6]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn too_many_liars_make_a_read_fail_and_never_make_it_wrong() {
    let cluster = TestCluster::start().await;
    prepare(&cluster).await;
    for lie in
        [Lie::Noise { keys: false }, Lie::Noise { keys: true }, Lie::Swap("other"), Lie::ShortBytes]
    {
        for count in 3..=6 {
            let liars: Vec<_> = (1..=count).map(|node| (node, lie.clone())).collect();
            let (client, _liars) = with_liars(&cluster, &liars).await;
            assert!(named(&client, &random_bytes(1, SIZE)).await.is_err());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_starts_to_lie_in_a_long_read_is_left_out_from_then_on() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 60 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    let (client, _liars) = with_liars(&cluster, &[(3, Lie::BytesFrom(2 << 20))]).await;
    let mut download = client.read("name", ReadOptions::new().from_nodes(1..=6)).await.unwrap();
    assert!(download.bytes().await.unwrap() == secret);
    let report = download.report();
    assert_eq!(report.suspects[0].to_string(), "node 3: sent wrong share bytes");
    assert!(report.nodes[2].1 < 8 << 20, "{report:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_node_can_neither_block_writes_nor_exhaust_the_counter() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "first").await.unwrap();
    for lie in [later(u64::MAX), Lie::WrongNode, Lie::Stall, Lie::EndlessNames] {
        let (client, _liars) = with_liars(&cluster, &[(2, lie)]).await;
        let dealer = Dealer::new(client.clone());
        let work = async {
            let missed = dealer.put("name", "second").await.unwrap().missed;
            assert!(missed.iter().all(|failure| !failure.cause().contains('\u{1b}')));
            assert_eq!(client.get("name").await.unwrap(), "second");
            let mut listing = client.list("");
            assert_eq!(listing.next().await.unwrap().unwrap().name.as_str(), "name");
            assert_eq!(listing.next().await.unwrap(), None);
            dealer.delete("name").await.unwrap();
        };
        tokio::time::timeout(Duration::from_secs(25), work).await.unwrap();
    }
    let current = cluster.state(1, "name").await.committed.unwrap().manifest.unwrap();
    assert_eq!(current.version.unwrap().counter, 9);
}

#[tokio::test]
async fn a_liar_cannot_commit_a_write_that_its_writer_did_not() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    Dealt::new("name", 2, 0, b"never committed").stage(&cluster, 1..=6).await;
    let promote = Lie::state(|state| state.committed = state.staged.pop());
    let (client, _liars) = with_liars(&cluster, &[(1, promote.clone()), (2, promote)]).await;
    assert_eq!(nodes(named(&client, b"old").await), [1, 2]);
}

#[tokio::test]
async fn two_liars_and_a_stale_node_cannot_roll_a_name_back() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let old = cluster.state(1, "name").await.committed;
    cluster.stop_node(3).await;
    cluster.client.put("name", "new").await.unwrap();
    cluster.start_node(3).await.unwrap();
    cluster.stop_node(6).await;
    let back = Lie::state(move |state| state.committed = old.clone());
    let (client, _liars) = with_liars(&cluster, &[(1, back.clone()), (2, back)]).await;
    assert_eq!(client.stat("name").await.unwrap_err().kind(), ErrorKind::TooFewNodes);
}

#[tokio::test]
async fn a_liar_does_not_count_as_intact_for_a_threshold_change() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    for lie in [Lie::Bytes, Lie::KeyShares] {
        let (client, _liars) = with_liars(&cluster, &[(6, lie)]).await;
        let plan = client.plan_threshold("name", 5, |_, _| ()).await.unwrap();
        assert_eq!((plan.intact_nodes(), plan.losses_survived()), (&[1, 2, 3, 4, 5][..], 0));
        assert!(client.plan_threshold("name", 6, |_, _| ()).await.is_err());
    }
}

#[tokio::test]
async fn a_node_that_claims_a_share_before_it_is_sent_is_missed() {
    let cluster = TestCluster::start().await;
    let (client, _servers) = with_liars(&cluster, &[(2, Lie::StagesAtOnce)]).await;
    let report = Dealer::new(client).put("name", random_bytes(1, 12 << 20)).await.unwrap();
    let missed: Vec<_> = report.missed.iter().map(ToString::to_string).collect();
    assert_eq!(missed, ["node 2: sent a malformed reply"]);
}
