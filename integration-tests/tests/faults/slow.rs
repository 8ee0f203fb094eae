//! Nodes that are frozen, cut off or slow.

use std::time::Duration;

use staircase_client::{Client, ReadOptions, ReadReport};
use staircase_integration_tests::{Passage, TestCluster, eventually, random_bytes};
use staircase_proto::limits::IDLE_TIMEOUT;

use crate::nodes;

const PATIENCE: Duration = Duration::from_secs(2);
const CRAWL: Passage = Passage::Slow(Duration::from_millis(200));

/// Fails if `work` ends only because a call timed out.
async fn before_any_timeout<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(IDLE_TIMEOUT - Duration::from_secs(5), work).await.unwrap()
}

async fn read(client: &Client, expected: &[u8], meanwhile: impl FnOnce()) -> ReadReport {
    let mut download = client.read("name", ReadOptions::new()).await.unwrap();
    meanwhile();
    assert!(download.bytes().await.unwrap() == expected);
    download.report()
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_waits_for_a_frozen_node_and_it_is_used_again_when_it_thaws() {
    let cluster = TestCluster::start().await;
    let (dealer, proxies) = cluster.behind_proxies(PATIENCE).await;
    let client = dealer.client();
    cluster.client.put("name", "secret").await.unwrap();
    before_any_timeout(async {
        proxies[0].set(Passage::Held);
        assert!(read(client, b"secret", || ()).await.d <= 5);
        assert!(nodes(&dealer.put("other", "x").await.unwrap().missed).contains(&1));
        assert!(nodes(&dealer.delete("other").await.unwrap()).contains(&1));
        proxies[1].set(Passage::Held);
        assert_eq!(read(client, b"secret", || ()).await.d, 4);
        assert_eq!(client.list("").next().await.unwrap().unwrap().size, 6);
    })
    .await;
    proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    eventually("reads use six nodes", async || read(client, b"secret", || ()).await.d == 6).await;
    eventually("writes do", async || dealer.put("other", "x").await.unwrap().missed.is_empty())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_goes_on_when_a_node_freezes_or_crawls_half_way() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 40 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    for trouble in [Passage::Held, CRAWL] {
        let (dealer, proxies) = cluster.behind_proxies(PATIENCE).await;
        let report =
            before_any_timeout(read(dealer.client(), &secret, || proxies[2].set(trouble))).await;
        // Starting again from five nodes would cost more than even a classic read.
        assert!(report.d <= 5 && report.downloaded_bytes() < 2 * secret.len() as u64, "{report:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_slow_node_is_dropped_from_a_write_and_not_buffered_for() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 48 << 20);
    for trouble in [Passage::Held, CRAWL] {
        let (dealer, proxies) = cluster.behind_proxies(PATIENCE).await;
        let mut upload = dealer.upload("name", &Default::default()).await.unwrap();
        upload.write(secret.slice(..4 << 20)).await.unwrap();
        proxies[5].set(trouble);
        before_any_timeout(upload.write(secret.slice(4 << 20..))).await.unwrap();
        // Had its 24 MiB been kept for it, the node would now catch up.
        proxies[5].set(Passage::Open);
        assert_eq!(nodes(&upload.finish(Default::default()).await.unwrap().missed), [6]);
        assert!(proxies[5].carried() < 10 << 20);
        assert_eq!(cluster.read("name", ReadOptions::new(), &secret).await.unwrap().d, 5);
    }
    eventually("node 6 drops its part", async || cluster.share_files(6).unwrap().is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_waits_for_its_quorum_instead_of_reading_ahead() {
    let cluster = TestCluster::start().await;
    let (dealer, proxies) = cluster.behind_proxies(Duration::MAX).await;
    let mut upload = dealer.upload("name", &Default::default()).await.unwrap();
    proxies[..2].iter().for_each(|proxy| proxy.set(Passage::Held));
    let secret = random_bytes(1, 32 << 20);
    let mut write = Box::pin(upload.write(secret.clone()));
    assert!(tokio::time::timeout(Duration::from_secs(2), &mut write).await.is_err());
    assert!(proxies[5].carried() < 6 << 20);

    proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    write.await.unwrap();
    assert_eq!(upload.finish(Default::default()).await.unwrap().missed, []);
    cluster.read("name", ReadOptions::new(), &secret).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_spans_a_threshold_change_waits_for_a_node_that_it_now_needs() {
    let cluster = TestCluster::start().await;
    let secret = random_bytes(1, 32 << 20);
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    let (dealer, proxies) = cluster.behind_proxies(PATIENCE).await;
    let mut download = dealer.client().read("name", ReadOptions::new()).await.unwrap();
    cluster.raise("name", 6).await.unwrap();
    proxies[5].set(Passage::Held);
    let mut rest = Box::pin(download.bytes());
    assert!(tokio::time::timeout(Duration::from_secs(2), &mut rest).await.is_err());
    proxies[5].set(Passage::Open);
    assert!(rest.await.unwrap() == secret);
}
