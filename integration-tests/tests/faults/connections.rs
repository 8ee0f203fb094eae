//! What a caller makes of a connection that breaks, and what it learns from one that works.

use std::time::Duration;

use staircase_client::{Client, ReadOptions};
use staircase_integration_tests::{Passage, Proxy, TestCluster, eventually, random_bytes};
use staircase_proto::v1;

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_connection_is_reported_with_its_node_and_a_plain_cause() {
    let cluster = TestCluster::start().await;
    let (dealer, proxies) = cluster.behind_proxies(Duration::MAX).await;
    let link = &dealer.client().as_ref().links[2];
    link.identify().await.unwrap();
    proxies[2].set(Passage::Held);
    let mut node = link.node();
    let mut call = Box::pin(link.call(node.status(v1::StatusRequest {})));
    assert!(tokio::time::timeout(Duration::from_millis(100), &mut call).await.is_err());
    proxies[2].set(Passage::Cut);
    let failure = call.await.unwrap_err().to_string();
    let causes = ["the other end closed it", "connection reset"];
    let cause = failure.strip_prefix("node 3: the connection was lost: ").map(str::to_lowercase);
    let is_plain = |cause: String| causes.iter().any(|plain| cause.starts_with(plain));
    assert!(cause.is_some_and(is_plain), "{failure}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_is_not_failed_by_an_attempt_to_connect_that_began_before_it() {
    let cluster = TestCluster::start().await;
    let mut nodes = cluster.client.config().nodes().to_vec();
    let proxy = Proxy::start(nodes[0].clone()).await;
    nodes[0] = proxy.address();
    let client = Client::new(cluster.config_for(nodes)).unwrap();
    let link = &client.as_ref().links[0];

    // The caller gives up in the middle of the handshake, which then fails with nobody waiting.
    proxy.set(Passage::Held);
    assert!(tokio::time::timeout(Duration::from_millis(100), link.identify()).await.is_err());
    proxy.set(Passage::Cut);
    eventually("the handshake is cut", async || proxy.connections() == 0).await;
    proxy.set(Passage::Open);
    link.identify().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_counts_its_bytes_across_connections_and_small_calls_are_not_progress() {
    let mut cluster = TestCluster::start().await;
    let link = cluster.dealer.client().as_ref().links[0].clone();
    cluster.dealer.put("name", random_bytes(1, 2 << 20)).await.unwrap();
    assert!((1 << 20..1100 << 10).contains(&link.bytes_sent()), "{}", link.bytes_sent());
    cluster.stop_node(1).await;
    cluster.start_node(1).await.unwrap();

    let options = ReadOptions::new().from_nodes(vec![1, 2, 3, 4]);
    cluster.dealer.client().read("name", options).await.unwrap().bytes().await.unwrap();
    assert!((1 << 20..1100 << 10).contains(&link.bytes_received()), "{}", link.bytes_received());
    assert!(link.bytes_sent() > 1 << 20);
    let arrived = link.last_arrived().unwrap();
    link.probe(link.node().stat(v1::StatRequest { name: "absent".into() })).await.unwrap();
    assert_eq!(link.last_arrived(), Some(arrived));
}
