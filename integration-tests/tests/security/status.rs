//! Nodes and dealers that are up, but do not do their work. `status` must not call that healthy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use staircase_client::{Client, ClusterStatus, Severity};
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_integration_tests::{Passage, Proxy, TestCluster, eventually, http};
use staircase_proto::{Address, Identity};

use crate::dishonest::{Lie, with_liars};

/// The kind and the node of each concern.
fn concerns(status: &ClusterStatus) -> Vec<(&'static str, Option<usize>)> {
    status.concerns().iter().map(|concern| (concern.kind(), concern.node())).collect()
}

#[tokio::test]
async fn status_names_nodes_that_are_up_but_do_not_list() {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(Duration::from_secs(60));
    let status = async |prefix| dealer.client().status(prefix, |_| ()).await.unwrap();
    dealer.put("name", "x").await.unwrap();
    assert_eq!(concerns(&status("").await), []);

    valves[4].set("List", Passage::Cut);
    valves[5].set("List", Passage::Cut);
    for prefix in ["", "nothing here"] {
        let status = status(prefix).await;
        assert_eq!(concerns(&status), [("not_listing", Some(5)), ("not_listing", Some(6))]);
        assert!(status.concerns()[0].problem().contains("the call was cut"));
        assert!(!status.is_healthy());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_is_not_green_while_listings_fail() {
    let cluster = TestCluster::start().await;
    cluster.dealer.put("name", "x").await.unwrap();
    let broken = [(); 3].map(|()| Arc::new(AtomicBool::new(false)));
    let garbled_while = |broken: Arc<AtomicBool>| {
        Lie::state(move |state| {
            if broken.load(Ordering::Relaxed) {
                state.name.clear();
            }
        })
    };
    let liars: Vec<_> = (1..).zip(broken.clone().map(garbled_while)).collect();
    let (client, _servers) = with_liars(&cluster, &liars).await;
    let own = client.config().clone().with_security(cluster.security(&Identity::Dealer));
    let mut config = DealerConfig::new(Address::loopback(0), own);
    config.monitor = Some(Address::loopback(0));
    config.repair = false;
    let dealer = DealerServer::start(config).await.unwrap();
    let monitor = dealer.monitor_address().unwrap().to_string();
    let shows = async |headline: &str, gauges: &[&str]| {
        let title = format!("<title>Staircase: {headline}<");
        eventually(headline, async || {
            let metrics = http(&monitor, "GET /metrics");
            gauges.iter().all(|gauge| metrics.contains(&format!("staircase_cluster_{gauge}\n")))
                && http(&monitor, "GET /").contains(&title)
        })
        .await;
    };
    shows("healthy", &["healthy 1", "objects 1"]).await;

    // Three listings are too few for a walk.
    broken.iter().for_each(|node| node.store(true, Ordering::Relaxed));
    shows("objects not counted", &["healthy 0", "objects -1"]).await;

    broken[1..].iter().for_each(|node| node.store(false, Ordering::Relaxed));
    let concern = r#"concern{kind="not_listing",severity="warning",node="1"} 1"#;
    shows("degraded", &["healthy 0", "objects 1", concern]).await;

    broken[0].store(false, Ordering::Relaxed);
    shows("healthy", &["healthy 1", "objects 1"]).await;
}

#[tokio::test]
#[ignore = "waits for a call to time out"]
async fn a_frozen_dealer_is_a_warning() {
    let cluster = TestCluster::start().await;
    let proxy = Proxy::start(cluster.dealer_address().clone()).await;
    proxy.set(Passage::Held);
    let client = Client::new(cluster.client.config().clone().with_dealer(proxy.address())).unwrap();
    let status = client.status("", |_| ()).await.unwrap();
    assert_eq!(concerns(&status), [("dealer_failing", None)]);
    assert_eq!(status.concerns()[0].severity(), Severity::Warning);
    assert!(status.concerns()[0].problem().contains("too slow"));
}
