//! Dealing objects again.

use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use staircase_client::{ErrorKind, PutOptions, ReadOptions, Scheme};
use staircase_cluster::{Manifest, seal_context};
use staircase_codec::sealed::{KeyShare, Opener};
use staircase_integration_tests::{Passage, TestCluster, eventually, findings, random_bytes};

use crate::{NOTHING, assert_reads_from_every_set, fill, share};

type Stolen = (Manifest, Vec<(Vec<Vec<u8>>, Vec<bytes::Bytes>)>);

async fn steal(cluster: &TestCluster, name: &str) -> Stolen {
    let manifest =
        Manifest::new(cluster.state(1, name).await.committed.unwrap().manifest.unwrap()).unwrap();
    let mut shares = Vec::new();
    for node in 1..=6 {
        shares.push(share(cluster, node, name).await);
    }
    (manifest, shares)
}

/// Whether shares 1 to 3 of one theft and 4 to 6 of another open as the first, key or bytes.
fn open_together(first: &Stolen, second: &Stolen) -> (bool, bool) {
    let manifest = &first.0;
    let layout = first.0.layout().unwrap();
    let open = |shares: &[&(Vec<Vec<u8>>, Vec<bytes::Bytes>)]| {
        let keys: Vec<Vec<_>> = shares
            .iter()
            .map(|s| s.1.iter().flat_map(|k| KeyShare::from_bytes(k)).collect())
            .collect();
        let key_hash = manifest.to_message().content.unwrap().key_hash[..].try_into().unwrap();
        let keys: Vec<_> = (1..).zip(keys.iter().map(Vec::as_slice)).collect();
        Opener::new(layout, &seal_context(manifest.name(), manifest.version()), &key_hash, &keys)
    };
    let mixed: Vec<_> = first.1[..3].iter().chain(&second.1[3..]).collect();
    // Even a thief who has the old key gets nothing from mixed share bytes.
    let mut with_key = open(&Vec::from_iter(&first.1)).unwrap();
    let steps: Vec<_> = (1..).zip(mixed.iter().map(|share| &share.0[..])).collect();
    (open(&mixed).is_ok(), with_key.open_despite_damage(0..layout.stripes(), &steps).is_ok())
}

#[tokio::test]
async fn shares_from_before_and_after_do_not_decode_together_and_all_else_stays() {
    let cluster =
        TestCluster::with(&Scheme::default(), |node| node.retention = Default::default()).await;
    let objects = fill(&cluster).await;
    let mut options = PutOptions::default();
    options.attributes.content_type = "a/b".into();
    cluster.dealer.put_stream("kept/typed", stream::iter([Ok("x".into())]), options).await.unwrap();
    let typed = cluster.client.attributes("kept/typed").await.unwrap();
    let files = cluster.share_files(1).unwrap();
    let before = steal(&cluster, "kept/inline").await;
    assert_eq!(open_together(&before, &before), (true, true));

    let reports: Vec<_> =
        cluster.dealer.refresh("kept", PutOptions::default()).try_collect().await.unwrap();
    assert!(reports.len() == 5 && reports.iter().all(|report| report.refreshed));
    let after = steal(&cluster, "kept/inline").await;
    assert_eq!(
        [open_together(&before, &after), open_together(&after, &before)],
        [(false, false); 2]
    );
    eventually("the old shares go", async || files.iter().all(|file| !file.exists())).await;
    for (name, data) in &objects {
        assert_reads_from_every_set(&cluster, name, data).await;
    }
    assert_eq!(cluster.client.stat("kept/raised").await.unwrap().threshold, 5);
    let now = cluster.client.attributes("kept/typed").await.unwrap();
    assert!(now.1 == typed.1 && now.0.written_at() == typed.0.written_at());
}

#[tokio::test]
async fn a_refresh_can_lower_a_threshold_or_raise_z() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    cluster.raise("name", 6).await.unwrap();
    for (k, z, expected) in
        [(Some(2), None, (4, 2)), (None, Some(3), (5, 3)), (Some(1), None, (4, 3))]
    {
        let mut options = PutOptions::default();
        (options.k, options.z) = (k, z);
        assert_eq!(findings(cluster.dealer.refresh("", options)).await, NOTHING);
        let object = cluster.client.stat("name").await.unwrap();
        assert_eq!((object.threshold, object.scheme.z()), expected);
        assert_reads_from_every_set(&cluster, "name", b"secret").await;
    }
}

#[tokio::test]
async fn a_refresh_that_cannot_be_stored_leaves_the_old_shares() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    let before = cluster.client.stat("name").await.unwrap();
    for node in [1, 2] {
        cluster.stop_node(node).await;
        cluster.node_config(node).reserve = u64::MAX;
        cluster.start_node(node).await.unwrap();
    }
    assert_eq!(findings(cluster.dealer.refresh("", PutOptions::default())).await, ["name failed"]);
    assert_eq!(cluster.client.stat("name").await.unwrap(), before);
    cluster.read("name", ReadOptions::new().from_nodes(1..=4), b"secret").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_or_a_delete_during_a_refresh_wins() {
    let cluster = TestCluster::start().await;
    for (round, size) in [20 << 20, 20 << 20].into_iter().chain([100; 20]).enumerate() {
        let name = format!("{round}.");
        cluster.dealer.put(&name, random_bytes(1, size)).await.unwrap();
        let files = cluster.file_count();
        let overtake = async {
            eventually("it is under way", async || size == 100 || cluster.file_count() > files)
                .await;
            match round % 2 {
                0 => drop(cluster.dealer.delete(&name).await.unwrap()),
                _ => drop(cluster.dealer.put(&name, "new").await.unwrap()),
            }
        };
        tokio::join!(findings(cluster.dealer.refresh(&name, PutOptions::default())), overtake);
        let now = cluster.client.get(&name).await.map_err(|error| error.kind());
        assert_eq!(now, if round % 2 == 0 { Err(ErrorKind::NotFound) } else { Ok("new".into()) });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_threshold_change_during_a_refresh_is_not_undone() {
    let cluster = TestCluster::start().await;
    let data = random_bytes(1, 24 << 20);
    cluster.dealer.put("name", data.clone()).await.unwrap();
    let (dealer, proxies) = cluster.behind_proxies(Duration::MAX).await;
    let plan = cluster.client.plan_threshold("name", 5, |_, _| ()).await.unwrap();
    let overtake = async {
        eventually("it is under way", async || proxies[0].carried() > 1 << 20).await;
        proxies.iter().for_each(|proxy| proxy.set(Passage::Held));
        plan.apply().await.unwrap();
        proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    };
    let (found, ()) = tokio::join!(findings(dealer.refresh("", PutOptions::default())), overtake);
    assert_eq!(found, ["name failed"]);
    assert_eq!(cluster.client.stat("name").await.unwrap().threshold, 5);
    cluster.read("name", ReadOptions::new(), &data).await.unwrap();
}
