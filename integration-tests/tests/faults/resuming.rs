//! Puts whose connections break, and whose nodes restart.

use std::time::Duration;

use bytes::Bytes;
use staircase_client::{ReadOptions, Role};
use staircase_dealer::Upload;
use staircase_integration_tests::{
    Passage, Proxy, TestCluster, disk_use, eventually, random_bytes,
};
use staircase_proto::Identity;
use staircase_proto::internal::UploadId;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, Reason};

use crate::nodes;

const LONG: Duration = Duration::from_secs(600);

async fn patient_cluster() -> TestCluster {
    let mut cluster = TestCluster::start().await;
    cluster.set_outage_patience(LONG);
    cluster
}

/// Checks that every node has its own share: a read from all six uses each.
async fn finish_on_all(upload: Upload, cluster: &TestCluster, data: &Bytes) {
    assert_eq!(upload.finish(Default::default()).await.unwrap().missed, []);
    assert_eq!(cluster.read("name", ReadOptions::new(), data).await.unwrap().d, 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_outlasts_cut_connections_and_sends_little_twice() {
    let cluster = patient_cluster().await;
    let (dealer, proxies) = cluster.behind_proxies(LONG).await;
    let data = random_bytes(1, 24 << 20);
    let mut upload = dealer.upload("name", &Default::default()).await.unwrap();
    upload.write(data.slice(..4 << 20)).await.unwrap();
    for part in data[4 << 20..].chunks(4 << 20) {
        proxies.iter().for_each(|proxy| proxy.set(Passage::Cut));
        let mend = async {
            let has_lost_all = async || {
                let statuses = dealer.client().node_status().await;
                statuses.iter().all(Result::is_err)
            };
            eventually("all six are lost", has_lost_all).await;
            proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
        };
        let (written, ()) = tokio::join!(upload.write(data.slice_ref(part)), mend);
        written.unwrap();
    }
    finish_on_all(upload, &cluster, &data).await;
    // Starting again each time would take three and a half times the shares.
    let carried: u64 = proxies.iter().map(Proxy::carried).sum();
    assert!(carried < 3 * data.len() as u64 * 3 / 2, "{carried}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_are_lost_while_they_wait_for_others_are_found_again() {
    let cluster = patient_cluster().await;
    let (dealer, proxies) = cluster.behind_proxies(LONG).await;
    let data = random_bytes(1, 16 << 20);
    let mut upload = dealer.upload("name", &Default::default()).await.unwrap();
    let slow = &proxies[..2];
    slow.iter().for_each(|proxy| proxy.set(Passage::Held));
    let cut = async {
        let awaited = async || dealer.client().as_ref().awaited_nodes().len() == slow.len();
        eventually("the write waits for the slow", awaited).await;
        proxies.iter().for_each(|proxy| proxy.set(Passage::Cut));
        let are_lost = async || dealer.client().node_status().await.iter().all(Result::is_err);
        eventually("all are lost", are_lost).await;
        proxies.iter().for_each(|proxy| proxy.set(Passage::Open));
    };
    let write = tokio::time::timeout(LONG / 10, upload.write(data.clone()));
    tokio::join!(write, cut).0.unwrap().unwrap();
    finish_on_all(upload, &cluster, &data).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_outlasts_restarts_and_waits_for_a_quorum_that_is_down() {
    let mut cluster = patient_cluster().await;
    // The first part is more for each node than the writer holds.
    let data = random_bytes(1, 24 << 20);
    let mut upload = cluster.dealer.upload("name", &Default::default()).await.unwrap();
    upload.write(data.slice(..20 << 20)).await.unwrap();
    for node in [1, 2] {
        cluster.stop_node(node).await;
    }
    let client = cluster.client.clone();
    let restart = async {
        eventually("both are awaited", async || client.as_ref().awaited_nodes().len() == 2).await;
        for node in [1, 2] {
            cluster.start_node(node).await.unwrap();
        }
    };
    let (written, ()) = tokio::join!(upload.write(data.slice(20 << 20..)), restart);
    written.unwrap();
    finish_on_all(upload, &cluster, &data).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_goes_on_without_a_node_that_stays_lost_or_was_never_there() {
    let mut cluster = patient_cluster().await;
    let (dealer, proxies) = cluster.behind_proxies(Duration::from_millis(100)).await;
    let data = random_bytes(1, 6 << 20);
    let mut upload = dealer.upload("name", &Default::default()).await.unwrap();
    upload.write(data.slice(..4 << 20)).await.unwrap();
    proxies[2].set(Passage::Cut);
    upload.write(data.slice(4 << 20..)).await.unwrap();
    assert!(nodes(&upload.finish(Default::default()).await.unwrap().missed).contains(&3));
    cluster.read("name", ReadOptions::new(), &data).await.unwrap();

    // This writer would wait ten minutes for a node that it had lost.
    cluster.stop_node(3).await;
    let put = tokio::time::timeout(LONG / 10, cluster.dealer.put("name", data)).await;
    assert_eq!(nodes(&put.unwrap().unwrap().missed), [3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_that_is_dropped_leaves_nothing_to_expire() {
    let cluster = patient_cluster().await;
    let mut upload = cluster.dealer.upload("name", &Default::default()).await.unwrap();
    upload.write(random_bytes(1, 5 << 20)).await.unwrap();
    let has_part = async || cluster.share_files(1).unwrap().iter().any(|file| disk_use(file) > 0);
    eventually("a part arrives", has_part).await;
    drop(upload);
    eventually("the parts go", async || cluster.file_count() == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_is_cut_is_sent_again() {
    let cluster = patient_cluster().await;
    let (dealer, valves) = cluster.behind_valves(LONG);
    let data = random_bytes(1, 300_000);
    valves[..2].iter().for_each(|valve| valve.set("Commit", Passage::Cut));
    let mend = async {
        for valve in &valves[..2] {
            let calls = valve.calls("Commit");
            eventually("it is sent again", async || valve.calls("Commit") > calls + 1).await;
            valve.set("Commit", Passage::Open);
        }
    };
    let (report, ()) = tokio::join!(dealer.put("name", data), mend);
    assert_eq!(report.unwrap().missed, []);
}

#[tokio::test]
async fn only_the_holder_who_began_an_upload_can_reach_it() {
    let cluster = TestCluster::start().await;
    // Each call of this makes a new key, as a renewal does.
    let node_for = |name| {
        let security = cluster.security(&Identity::client(name, &[Role::Writer]).unwrap());
        PartyNodeClient::new(cluster.channel(Identity::Node(1), &security))
    };
    let id = UploadId([1; 16]);
    let part = v1::StageRequest { steps: vec![random_bytes(1, 5000); 3], finish: None };
    let mut broken = tonic::Request::new(tokio_stream::iter([part]));
    id.attach(&mut broken);
    node_for("owner").stage(broken).await.unwrap_err();

    let upload = id.to_field();
    let checkpoint = v1::CheckpointRequest { upload: upload.clone() };
    let resume = v1::ResumeRequest { upload: upload.clone(), ..Default::default() };
    let mut other = node_for("other");
    let refusals = [
        other.checkpoint(checkpoint.clone()).await.unwrap_err(),
        other.resume(tokio_stream::iter([resume])).await.unwrap_err(),
    ];
    assert!(refusals.iter().all(|refusal| Reason::of(refusal) == Some(Reason::NotFound)));
    other.discard(v1::DiscardRequest { upload }).await.unwrap();
    let safe = node_for("owner").checkpoint(checkpoint).await.unwrap().into_inner();
    assert_eq!(safe.step_lengths, [4092; 3]);
}
