//! Reads whose connections are cut, and whose nodes go and come back.

use std::sync::{Arc, Once};
use std::time::Duration;

use staircase_client::{ErrorKind, PutOptions, ReadOptions};
use staircase_cluster::Cluster;
use staircase_dealer::RepairOptions;
use staircase_integration_tests::{
    Passage, Proxy, TestCluster, eventually, findings, random_bytes,
};

use crate::kind;

/// More than a read fetches ahead of its caller.
const SIZE: usize = 24 << 20;

/// Longer than any test.
const FOR_EVER: Duration = Duration::from_secs(3600);

async fn behind_proxies(cluster: &TestCluster) -> (Arc<Cluster>, Vec<Proxy>) {
    let mut proxies = Vec::new();
    for node in cluster.client.config().nodes() {
        proxies.push(Proxy::start(node.clone()).await);
    }
    let config = cluster.config_for(proxies.iter().map(Proxy::address).collect());
    (Arc::new(Cluster::new(config).unwrap()), proxies)
}

fn awaited(client: &Cluster) -> Vec<usize> {
    client.awaited_nodes().into_iter().map(|(node, _)| node.get()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_get_sits_out_an_outage_within_its_patience_and_fetches_nothing_twice() {
    let mut cluster = TestCluster::start().await;
    let secret = random_bytes(1, SIZE);
    cluster.dealer.put("name", secret.clone()).await.unwrap();

    let (impatient, proxies) = behind_proxies(&cluster).await;
    let mut download = impatient.read("name", ReadOptions::new()).await.unwrap();
    proxies[..3].iter().for_each(|proxy| proxy.set(Passage::Cut));
    let error = download.bytes().await.unwrap_err();
    assert!(error.to_string().contains("4 nodes are needed, but only 3"), "{error}");
    assert_eq!(awaited(&impatient), [0; 0]);

    cluster.set_outage_patience(FOR_EVER);
    let client = Arc::new(Cluster::new(cluster.client.config().clone()).unwrap());
    let mut download = client.read("name", ReadOptions::new()).await.unwrap();
    for node in [1, 3, 5] {
        cluster.stop_node(node).await;
    }
    let rest = tokio::spawn(async move { (download.bytes().await.unwrap(), download.report()) });
    eventually("the get waits", async || awaited(&client) == [1, 3, 5]).await;
    // A get that has not begun does not wait.
    assert_eq!(kind(client.read("name", ReadOptions::new()).await), Some(ErrorKind::TooFewNodes));
    assert!(!rest.is_finished());

    cluster.start_node(3).await.unwrap();
    let (bytes, report) = rest.await.unwrap();
    assert!(bytes == secret);
    // Four nodes send twice the size, and the two that stayed away had sent little.
    assert!(report.downloaded_bytes() < SIZE as u64 * 21 / 10, "{report:?}");
    assert_eq!(awaited(&client), [0; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_check_of_every_share_leaves_no_gap_where_nodes_were_away() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", random_bytes(1, 7 << 20)).await.unwrap();
    cluster.set_outage_patience(FOR_EVER);
    // One node, which the check could do without, and then several.
    for away in [1, 4] {
        let (client, proxies) = behind_proxies(&cluster).await;
        let cut_once = Once::new();
        let cut = |_, _| {
            cut_once.call_once(|| proxies[..away].iter().for_each(|it| it.set(Passage::Cut)));
        };
        let mend = async {
            eventually("it waits", async || !awaited(&client).is_empty()).await;
            proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
        };
        let (plan, ()) = tokio::join!(client.plan_threshold("name", 4, cut), mend);
        assert_eq!(plan.unwrap().intact_nodes(), [1, 2, 3, 4, 5, 6]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repair_and_a_refresh_wait_for_the_nodes_that_they_read_from() {
    let mut cluster = TestCluster::start().await;
    let secret = random_bytes(1, 100_000);
    cluster.stop_node(6).await;
    cluster.dealer.put("name", secret.clone()).await.unwrap();
    cluster.start_node(6).await.unwrap();
    cluster.set_outage_patience(FOR_EVER);
    let (dealer, valves) = cluster.behind_valves(FOR_EVER);
    let outage = async || {
        valves[..3].iter().for_each(|valve| valve.set("Read", Passage::Cut));
        let before = valves[0].calls("Read");
        eventually("it keeps trying", async || valves[0].calls("Read") > before + 4).await;
        valves.iter().for_each(|valve| valve.set("Read", Passage::Open));
    };

    let repair = async { findings(dealer.repair("", RepairOptions::default())).await };
    let ((), repaired) = tokio::join!(biased; outage(), repair);
    assert_eq!(repaired, ["name 6 missing fixed"]);

    let old = cluster.client.stat("name").await.unwrap().version();
    let refresh = async { findings(dealer.refresh("name", PutOptions::default())).await };
    let ((), refreshed) = tokio::join!(biased; outage(), refresh);
    assert_eq!(refreshed, [""; 0]);
    assert_ne!(cluster.client.stat("name").await.unwrap().version(), old);
    assert_eq!(cluster.read("name", ReadOptions::new(), &secret).await.unwrap().d, 6);
}
