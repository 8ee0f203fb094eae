//! What a peer can take of a server, and for how long.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use staircase_client::Scheme;
use staircase_integration_tests::{Dealt, TestCluster, eventually, random_bytes};
use staircase_proto::Limits;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, Reason};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tonic::transport::Channel;
use tonic::{Code, Status};

async fn limited(adjust: impl Fn(&mut Limits)) -> TestCluster {
    TestCluster::with(&Scheme::default(), |node| adjust(&mut node.limits)).await
}

async fn status(node: &mut PartyNodeClient<Channel>) -> Option<Reason> {
    node.status(v1::StatusRequest {})
        .await
        .err()
        .map(|refusal| Reason::of(&refusal).unwrap_or_default())
}

/// An upload that sends one byte every tenth of a second, for ever.
fn trickle(mut node: PartyNodeClient<Channel>) -> tokio::task::JoinHandle<Status> {
    let byte = v1::StageRequest { steps: vec![Bytes::from_static(b"x")], finish: None };
    let messages =
        tokio_stream::StreamExt::throttle(stream::repeat(byte), Duration::from_millis(100));
    tokio::spawn(async move { node.stage(messages).await.unwrap_err() })
}

#[tokio::test]
async fn oversized_requests_are_refused() {
    let cluster = TestCluster::start().await;
    let mut node = cluster.node(1);
    let refusal = node.stat(v1::StatRequest { name: "x".repeat(100_000) }).await.unwrap_err();
    assert!(refusal.message().contains("at most 65536 bytes"), "{refusal}");
    let huge = v1::StageRequest { steps: vec![random_bytes(1, 5 << 20)], finish: None };
    assert_eq!(node.stage(stream::iter([huge])).await.unwrap_err().code(), Code::OutOfRange);
    assert_eq!(status(&mut node).await, None);
}

#[tokio::test]
async fn past_the_limit_on_transfers_more_are_refused_and_other_calls_go_on() {
    let cluster = limited(|limits| limits.transfers = 2).await;
    let mut uploads: stream::FuturesUnordered<_> =
        (0..5).map(|_| trickle(cluster.node(1))).collect();
    for _ in 0..3 {
        let refusal = uploads.next().await.unwrap().unwrap();
        assert!(
            Reason::of(&refusal) == Some(Reason::Busy) && refusal.message().contains("2 transfers")
        );
    }
    assert_eq!(status(&mut cluster.node(1)).await, None);
    uploads.iter().for_each(|upload| upload.abort());
    let share = Dealt::new("name", 1, 0, b"x").shares.swap_remove(0);
    eventually("there is room", async || {
        cluster.node(1).stage(stream::iter([share.clone()])).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn an_upload_that_trickles_is_ended() {
    let cluster = limited(|limits| limits.idle_seconds = 1.try_into().unwrap()).await;
    let refusal = trickle(cluster.node(1)).await.unwrap();
    assert!(refusal.message().contains("neither ended nor brought"), "{refusal}");
}

#[tokio::test]
async fn a_reply_that_is_never_taken_does_not_keep_its_place() {
    let mut cluster = TestCluster::start().await;
    cluster.dealer.put("name", random_bytes(1, 24 << 20)).await.unwrap();
    let version = cluster.state(1, "name").await.committed.unwrap().manifest.unwrap().version;
    cluster.stop_node(1).await;
    let limits = &mut cluster.node_config(1).limits;
    (limits.calls, limits.idle_seconds) = (1, 3.try_into().unwrap());
    cluster.start_node(1).await.unwrap();

    let ranges = vec![v1::ByteRange { offset: 0, length: 12 << 20 }];
    let request = v1::ReadRequest {
        name: "name".into(),
        version,
        ranges,
        key_shares: false,
        caller_level: 2,
    };
    let mut hog = cluster.node(1);
    let _never_read = hog.read(request).await.unwrap();
    assert_eq!(status(&mut cluster.node(1)).await, Some(Reason::Busy));
    eventually("the place is free", async || status(&mut cluster.node(1)).await.is_none()).await;
}

#[tokio::test]
async fn an_idle_connection_gives_up_its_place() {
    let cluster =
        limited(|limits| (limits.connections, limits.idle_seconds) = (1, 3.try_into().unwrap()))
            .await;
    let mut idle = cluster.node(1);
    assert_eq!(status(&mut idle).await, None);
    assert_eq!(status(&mut cluster.node(1)).await, Some(Reason::Busy));
    eventually("the place is free", async || status(&mut cluster.node(1)).await.is_none()).await;
}

#[tokio::test]
#[ignore = "slow"]
async fn strangers_that_say_nothing_are_cut_and_keep_nobody_out() {
    let cluster = limited(|limits| limits.connections = 1).await;
    let mut strangers = Vec::new();
    for _ in 0..300 {
        strangers.push(
            TcpStream::connect(cluster.client.config().nodes()[0].to_string()).await.unwrap(),
        );
    }
    assert_eq!(status(&mut cluster.node(1)).await, None);
    for mut stranger in strangers {
        let closed =
            tokio::time::timeout(Duration::from_secs(60), stranger.read(&mut [0; 100])).await;
        assert_eq!(closed.unwrap().unwrap_or(0), 0);
    }
}
