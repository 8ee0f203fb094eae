//! Connections that are slow or dead for longer than any fixed timeout.

use std::time::Duration;

use staircase_client::{Client, Error};
use staircase_integration_tests::{Passage, Proxy, TestCluster, eventually, random_bytes};
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::v1;
use tokio::time::{Instant, timeout};

/// The cases share one test, since each spends half a minute waiting.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "waits out real timeouts"]
async fn a_connection_lasts_for_as_long_as_bytes_move_on_it() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", random_bytes(1, 2 << 20)).await.unwrap();
    tokio::join!(
        a_slow_reply_arrives_and_small_calls_pass_it(&cluster),
        a_call_to_a_dealer_that_is_cut_off_ends(&cluster),
    );
}

async fn a_slow_reply_arrives_and_small_calls_pass_it(cluster: &TestCluster) {
    const LEN: u64 = 500 << 10;
    let version = cluster.state(1, "name").await.committed.unwrap().manifest.unwrap().version;
    let (dealer, proxies) = cluster.behind_proxies(Duration::from_secs(1)).await;
    let link = &dealer.client().as_ref().links[0];
    link.identify().await.unwrap();
    // The reply is one message of 32 pieces.
    proxies[0].set(Passage::Slow(Duration::from_millis(1200)));
    let started = Instant::now();

    let read = async {
        let ranges = vec![v1::ByteRange { offset: 0, length: LEN }];
        let request =
            v1::ReadRequest { name: "name".into(), version, ranges, ..Default::default() };
        let mut replies = link.call(link.node().read(request)).await.unwrap();
        let reply = link.wait(replies.message()).await.unwrap().unwrap();
        assert_eq!(reply.data.len() as u64, LEN);
        assert!(started.elapsed() > IDLE_TIMEOUT);
    };
    let small_calls = async {
        eventually("the reply is under way", async || link.bytes_received() > 32 << 10).await;
        let is_answered = async || {
            let mut node = link.node();
            let call = link.probe(node.status(v1::StatusRequest {}));
            timeout(Duration::from_secs(6), call).await.is_ok_and(|reply| reply.is_ok())
        };
        eventually("a small call is answered", is_answered).await;
        assert!(link.bytes_received() < LEN);
    };
    tokio::join!(read, small_calls);
}

async fn a_call_to_a_dealer_that_is_cut_off_ends(cluster: &TestCluster) {
    let proxy = Proxy::start(cluster.client.as_ref().live.get().dealer.clone().unwrap()).await;
    let client = Client::new(cluster.client.config().clone().with_dealer(proxy.address())).unwrap();
    client.put("other", "x").await.unwrap();
    proxy.set(Passage::Held);
    let error = timeout(2 * IDLE_TIMEOUT, client.delete("other")).await.unwrap().unwrap_err();
    assert!(matches!(error, Error::Unconfirmed { .. }), "{error}");
    assert!(error.to_string().contains("nothing moved on it"), "{error}");
}
