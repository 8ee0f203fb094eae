//! The S3 gateway, as a process. The `system` suite has the tests with real clients.
#![allow(clippy::unwrap_used)]

mod multipart;
mod refusals;

use staircase_integration_tests::{Processes, S3, Staircase};

const READ_ONLY: (&str, &str) = ("reader", "a secret for reading only");

fn init() -> Processes {
    Processes::init(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")))
}

/// Nodes and a gateway with these settings, and an empty bucket called `bucket`.
fn start(settings: &str) -> (Processes, S3) {
    let (mut cluster, (id, secret)) = (init(), READ_ONLY);
    let more = format!(
        "{settings}\n[[keys]]\nid = {id:?}\nsecret = {secret:?}\naccess = \"read-only\"\n[[keys]]"
    );
    cluster.edit("gateway/gateway.toml", "[[keys]]", &more);
    for file in ["client.toml", "gateway/gateway.toml"] {
        cluster.configure(file, "read_patience_ms = 60000\nwrite_patience_ms = 60000");
    }
    (1..=Processes::GATEWAY).for_each(|server| cluster.start_server(server));
    let s3 = S3::new(&cluster);
    s3.send("PUT /bucket", "").is(200, "");
    (cluster, s3)
}

#[test]
fn a_listing_passes_a_large_common_prefix_and_keeps_odd_keys_whole() {
    let (cluster, s3) = start("");
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let dealer = staircase_dealer::Dealer::new(cluster.client());
        let keys =
            (0..510).map(|i| format!("a/{i}")).chain(["a/\u{10FFFF}z", "a0\r"].map(String::from));
        let put = async |key| drop(dealer.put(&format!("bucket/{key}"), "").await.unwrap());
        futures_util::StreamExt::for_each_concurrent(futures_util::stream::iter(keys), 32, put)
            .await;
    });
    let page = s3.send("GET /bucket?delimiter=%2F&list-type=2", "").is(200, "<Prefix>a/</Prefix>");
    assert_eq!((page.element("KeyCount"), page.element("Key")), ("2", "a0&#13;"));
    s3.send("GET /bucket/a/1?tagging=", "").is(200, "<TagSet");
}

#[test]
fn the_gateway_keeps_to_its_limit_on_the_rate() {
    let (_cluster, s3) = start("limit_rate = \"300KiB\"");
    let started = std::time::Instant::now();
    // Its shares are three times as large, so they take a second, less the limit's first burst.
    s3.send("PUT /bucket/key", "x".repeat(100 << 10)).is(200, "");
    assert!(started.elapsed().as_millis() >= 700, "{:?}", started.elapsed());
}
