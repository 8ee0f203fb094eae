//! A write fails with the same error whether or not it goes by way of a dealer.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use staircase_client::{Address, Client, Error, PutOptions, PutReport};
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_integration_tests::{Dealt, Passage, Proxy, TestCluster, eventually, random_bytes};
use staircase_proto::Identity;

#[derive(Clone, Copy)]
enum Route {
    Direct,
    ViaDealer,
}

/// A put of "name", in the middle of which `meanwhile` happens.
async fn put_around(
    cluster: &TestCluster,
    route: Route,
    meanwhile: impl Future<Output = ()>,
) -> Result<PutReport, Error> {
    let rest = async {
        eventually("shares arrive", async || cluster.file_count() > 0).await;
        meanwhile.await;
        Ok(Bytes::new())
    };
    let data = Box::pin(stream::iter([Ok(random_bytes(1, 4 << 20))]).chain(stream::once(rest)));
    match route {
        Route::Direct => cluster.dealer.put_stream("name", data, PutOptions::default()).await,
        Route::ViaDealer => cluster.client.put_stream("name", data, PutOptions::default()).await,
    }
}

#[tokio::test]
async fn a_commit_that_loses_nodes_may_have_happened_by_either_route() {
    let mut errors = Vec::new();
    for route in [Route::Direct, Route::ViaDealer] {
        let cluster = TestCluster::start().await;
        let lose_two = async {
            let remembered = Dealt::new("name", 9, 0, b"from a backup");
            remembered.stage(&cluster, 5..=6).await;
            assert!(remembered.commit(&cluster, 5..=6).await);
        };
        let error = put_around(&cluster, route, lose_two).await.unwrap_err();
        assert!(matches!(error, Error::Unconfirmed { needed: 5, have: 4, .. }), "{error:?}");
        errors.push(format!("{error:?}"));
    }
    assert_eq!(errors[0], errors[1]);
}

#[tokio::test]
async fn writes_that_fail_have_the_same_errors_by_either_route() {
    let mut cluster = TestCluster::start().await;
    assert!(matches!(cluster.client.delete("name").await, Err(Error::NotFound(_))));

    cluster.client.put("name", "old").await.unwrap();
    let raise = async { cluster.raise("name", 5).await.unwrap() };
    let raised = put_around(&cluster, Route::ViaDealer, raise).await;
    assert!(matches!(raised, Err(Error::RaisedMeanwhile(_))), "{raised:?}");

    let mut options = PutOptions::default();
    options.attributes.content_type = "x".repeat(1 << 20);
    let direct = cluster.dealer.put_stream("other", stream::empty(), options.clone()).await;
    let via_dealer = cluster.client.put_stream("other", stream::empty(), options).await;
    assert_eq!(format!("{:?}", direct.unwrap_err()), format!("{:?}", via_dealer.unwrap_err()));

    for node in [1, 2] {
        cluster.stop_node(node).await;
    }
    let put = cluster.client.put("other", "x").await.unwrap_err();
    for error in [put, cluster.client.delete("name").await.unwrap_err()] {
        let Error::TooFewNodes { needed: 5, have: 4, failures } = &error else {
            panic!("{error:?}");
        };
        assert_eq!(crate::nodes(failures), [1, 2]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_dealer_is_lost_may_have_happened_only_if_all_of_it_was_sent() {
    let cluster = TestCluster::start().await;
    let (behind, nodes) = cluster.behind_proxies(Duration::MAX).await;
    let view = behind.client().config().clone().with_security(cluster.security(&Identity::Dealer));
    let mut config = DealerConfig::new(Address::loopback(0), view);
    config.repair = false;
    let dealer = DealerServer::start(config).await.unwrap();
    let way = Proxy::start(dealer.address().clone()).await;
    let connect = || Client::new(cluster.client_config().with_dealer(way.address())).unwrap();

    // The dealer waits for node 6 until the client has lost it.
    let cut = async || {
        eventually("it stages", async || !cluster.state(1, "name").await.staged.is_empty()).await;
        way.set(Passage::Cut);
    };
    nodes[5].set(Passage::Held);
    let client = connect();
    let (put, ()) = tokio::join!(client.put("name", "secret"), cut());
    assert!(matches!(put, Err(Error::Unconfirmed { .. })), "{put:?}");
    nodes[5].set(Passage::Open);
    eventually("it happens", async || cluster.client.get("name").await.is_ok()).await;

    let client = connect();
    assert!(matches!(client.put("name", "x").await, Err(Error::DealerUnreachable { .. })));
    assert!(matches!(client.delete("name").await, Err(Error::DealerUnreachable { .. })));

    way.set(Passage::Open);
    nodes[5].set(Passage::Held);
    let (delete, ()) = tokio::join!(client.delete("name"), cut());
    assert!(matches!(delete, Err(Error::Unconfirmed { .. })), "{delete:?}");

    way.set(Passage::Open);
    let half = stream::iter([Ok(random_bytes(1, 4 << 20))]).chain(stream::pending());
    let cut = async {
        eventually("shares arrive", async || cluster.file_count() > 0).await;
        way.set(Passage::Cut);
    };
    let client = connect();
    let (put, ()) = tokio::join!(client.put_stream("other", half, PutOptions::default()), cut);
    assert!(matches!(put, Err(Error::DealerUnreachable { .. })), "{put:?}");
}
