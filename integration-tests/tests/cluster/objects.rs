//! Putting, naming, listing and deleting.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use staircase_client::{Client, ClientConfig, Error, ErrorKind, PutOptions, ReadOptions, Scheme};
use staircase_dealer::Dealer;
use staircase_integration_tests::{TestCluster, eventually, random_bytes};
use staircase_party_node::InlineLimit;
use tokio_util::io::ReaderStream;

use crate::{STRIPE, kind};

#[tokio::test]
async fn awkward_sizes_and_zeros_come_back_exactly() {
    let sizes = [0, 1, STRIPE - 1, STRIPE, STRIPE + 1, 4 * STRIPE, 8 * STRIPE, 8 * STRIPE + 1];
    let mut secrets = sizes.map(|size| random_bytes(1, size)).to_vec();
    secrets.extend([&b"\0"[..], b"\0\0x", b"x\0\0"].map(Bytes::from));
    for limit in [InlineLimit::default(), InlineLimit::UNLIMITED] {
        let cluster = TestCluster::with(&Scheme::default(), |node| node.inline_limit = limit).await;
        for secret in &secrets {
            let through = cluster.client.put("through", secret.clone()).await.unwrap();
            let direct = cluster.dealer.put("direct", secret.clone()).await.unwrap();
            for report in [through, direct] {
                assert_eq!((report.object.size, report.missed), (secret.len() as u64, vec![]));
                let name = report.object.name.as_str();
                assert_eq!(cluster.client.stat(name).await.unwrap(), report.object);
                for d in 4..=6 {
                    cluster
                        .read(name, ReadOptions::new().from_nodes(7 - d..=6), secret)
                        .await
                        .unwrap();
                }
            }
        }
    }
}

#[tokio::test]
async fn names_are_opaque_and_all_are_listed() {
    let cluster = TestCluster::start().await;
    let longest = "é".repeat(512);
    let mut names = vec!["a", "a/", "a//b", "/", ".", "..", "../../etc/passwd", "A", " ", "a\0b"];
    names.extend(["line\nbreak", "CON", "鍵/秘密", "مفتاح", "e\u{301}", "é", "🔑", &longest]);
    for name in &names {
        cluster.client.put(name, name.to_string()).await.unwrap();
    }
    names.sort_unstable();
    assert_eq!(cluster.names("").await, names);
    assert_eq!(cluster.names("a/").await, ["a/", "a//b"]);
    for name in names {
        assert_eq!(cluster.client.get(name).await.unwrap(), name);
    }
    for bad in [String::new(), longest + "x"] {
        let error = cluster.client.put(&bad, "x").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.to_string().contains("1 to 1024 bytes")
        );
    }
}

#[tokio::test]
async fn overwrites_and_deletes_take_effect_and_free_the_disk() {
    let cluster =
        TestCluster::with(&Scheme::default(), |node| node.retention = Default::default()).await;
    let client = &cluster.client;
    assert_eq!(kind(client.get("name").await), Some(ErrorKind::NotFound));
    assert_eq!(kind(client.delete("name").await), Some(ErrorKind::NotFound));
    for seed in 0..3 {
        client.put("name", random_bytes(seed, 300_000)).await.unwrap();
        assert!(client.get("name").await.unwrap() == random_bytes(seed, 300_000));
    }
    eventually("old versions go", async || cluster.file_count() == 6 * 3).await;

    assert_eq!(client.delete("name").await.unwrap(), []);
    assert_eq!((cluster.file_count(), cluster.names("").await), (0, vec![]));
    assert_eq!(kind(client.stat("name").await), Some(ErrorKind::NotFound));
    assert_eq!(kind(client.delete("name").await), Some(ErrorKind::NotFound));
    client.put("name", "again").await.unwrap();
    assert_eq!(client.get("name").await.unwrap(), "again");
}

#[tokio::test]
async fn a_put_can_name_its_scheme_and_carry_attributes() {
    let cluster = TestCluster::start().await;
    let put = async |k, z, steps: &[usize]| {
        let mut options = PutOptions::default();
        (options.k, options.z, options.steps) = (k, z, steps.to_vec());
        options.attributes.content_type = "text/plain".into();
        options.attributes.metadata.insert("owner".into(), "ops".into());
        cluster.client.put_stream("name", stream::iter([Ok("secret".into())]), options).await
    };
    for (k, z, steps, expected) in [
        (Some(1), Some(1), &[][..], Scheme::new(6, 1, 1)),
        (Some(3), None, &[], Scheme::new(6, 3, 2)),
        (None, None, &[6], Scheme::with_steps(6, 2, 2, &[6])),
        (Some(1), Some(5), &[], Scheme::new(6, 1, 5)),
    ] {
        put(k, z, steps).await.unwrap();
        let (object, attributes) = cluster.client.attributes("name").await.unwrap();
        assert_eq!(object.scheme, expected.unwrap());
        assert_eq!(
            (&*attributes.content_type, &*attributes.metadata["owner"]),
            ("text/plain", "ops")
        );
        let from = |d| ReadOptions::new().from_nodes(1..=d);
        cluster.read("name", from(object.threshold), b"secret").await.unwrap();
        let too_few = cluster.read("name", from(object.threshold - 1), b"").await;
        assert_eq!(kind(too_few), Some(ErrorKind::TooFewNodes));
    }
    assert_eq!(kind(put(Some(5), None, &[]).await), Some(ErrorKind::Invalid));
    // An overwrite that names no scheme does not weaken the name.
    assert_eq!(cluster.client.put("name", "new").await.unwrap().object.scheme.z(), 5);
}

#[tokio::test]
async fn other_cluster_sizes_work() {
    for (n, k, z) in [(2, 1, 1), (3, 1, 1), (16, 8, 4)] {
        let cluster = TestCluster::with(&Scheme::new(n, k, z).unwrap(), |_| ()).await;
        let secret = random_bytes(1, 7 * STRIPE + 5);
        cluster.client.put("name", secret.clone()).await.unwrap();
        for d in k + z..=n {
            let report = cluster.read("name", ReadOptions::new().from_nodes(1..=d), &secret).await;
            assert_eq!(report.unwrap().d, d);
        }
    }
}

#[tokio::test]
async fn input_that_fails_stores_nothing() {
    let cluster = TestCluster::start().await;
    cluster.client.put("name", "old").await.unwrap();
    let failing = || {
        let mut reader = tokio_test::io::Builder::new();
        reader.read(&random_bytes(1, 3 << 20)).read_error(io::Error::other("the tape snapped"));
        ReaderStream::with_capacity(reader.build(), 1 << 20).boxed()
    };
    let through = cluster.client.put_stream("name", failing(), PutOptions::default()).await;
    let direct = cluster.dealer.put_stream("name", failing(), PutOptions::default()).await;
    for result in [through, direct] {
        assert!(result.unwrap_err().to_string().contains("the tape snapped"));
    }
    assert_eq!(cluster.client.get("name").await.unwrap(), "old");
    eventually("the partial shares go", async || cluster.file_count() == 0).await;
}

#[tokio::test]
async fn one_node_at_two_addresses_never_gets_two_shares() {
    let cluster = TestCluster::start().await;
    let own = cluster.client.config();
    let mut nodes = cluster.client.config().nodes().to_vec();
    nodes[5] = nodes[0].clone();
    let twice = ClientConfig::new(
        own.cluster().clone(),
        nodes.clone(),
        Scheme::default(),
        own.security().clone(),
    );
    assert!(matches!(twice, Err(Error::SameAddress(_))));

    // A second address for node 1, as a port forward would give it.
    let forward = staircase_integration_tests::Proxy::start(nodes[0].clone()).await;
    nodes[5] = forward.address();
    let dealer = Dealer::new(Client::new(cluster.config_for(nodes)).unwrap());
    let missed = dealer.put("name", random_bytes(1, 1 << 20)).await.unwrap().missed;
    assert!(missed[0].node() == 6 && missed[0].cause().contains("node-1."), "{missed:?}");
    assert!(forward.carried() < 100_000);
}
