//! Reads by the command and by the gateway, while every node is killed and started again.

use std::io::Read;
use std::time::Duration;

use rustix::process::Signal;
use staircase_integration_tests::{Passage, Processes, Proxy, S3, eventually, random_bytes};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// A proxy to the gateway, and a client that goes through it.
async fn s3_by_proxy(cluster: &Processes) -> (S3, Proxy) {
    let gateway = cluster.s3_env()["AWS_ENDPOINT_URL"].replace("http://", "");
    let proxy = Proxy::start(gateway.parse().unwrap()).await;
    cluster.edit("gateway/s3.env", &gateway, &proxy.address().to_string());
    (S3::new(cluster), proxy)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn gets_carry_on_after_every_node_was_killed() {
    let mut cluster = Processes::init(crate::staircase());
    cluster.set_outage_seconds(120);
    for file in ["client.toml", "gateway/gateway.toml"] {
        cluster.configure(file, "write_patience_ms = 60000");
    }
    (1..=Processes::GATEWAY).for_each(|server| cluster.start_server(server));
    // Text, and more than a get and its sockets hold.
    let secret = hex::encode(random_bytes(1, 1 << 20)).repeat(32);
    S3::new(&cluster).send("PUT /bucket", "").is(200, "");
    cluster.cli.pipe("put bucket/key --direct", secret.as_bytes()).ok();

    let mut get = cluster.cli.command("get bucket/key").spawn().unwrap();
    let mut output = get.stdout.take().unwrap();
    let mut got = vec![0];
    output.read_exact(&mut got).unwrap();

    let (s3, proxy) = s3_by_proxy(&cluster).await;
    proxy.set(Passage::Slow(Duration::from_millis(20)));
    let mut by_gateway = spawn_blocking(move || s3.send("GET /bucket/key", ""));
    eventually("the reply begins", async || proxy.carried() > 100_000).await;
    proxy.set(Passage::Held);

    for node in 1..=6 {
        cluster.stop(node, Signal::KILL);
    }
    proxy.set(Passage::Open);
    let by_command = spawn_blocking(move || output.read_to_end(&mut got).map(|_| got));
    assert!(timeout(Duration::from_secs(2), &mut by_gateway).await.is_err());
    assert!(!by_command.is_finished());

    (1..=6).for_each(|node| cluster.start_server(node));
    assert!(by_command.await.unwrap().unwrap() == secret.as_bytes());
    assert!(get.wait().unwrap().success());
    assert!(by_gateway.await.unwrap().is(200, "").body() == secret);
}
