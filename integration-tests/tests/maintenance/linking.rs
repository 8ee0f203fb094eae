//! Completing a multipart upload: what is erased, and what survives when something goes wrong.

use std::fs;
use std::time::Duration;

use bytes::Bytes;
use staircase_client::{Attributes, Error, PutOptions, PutReport, Scheme};
use staircase_cluster::{Multipart, StagedObject};
use staircase_dealer::{MultipartUpload, Scrutiny};
use staircase_integration_tests::{Dealt, TestCluster, eventually, files_under, random_bytes};
use staircase_proto::v1::{self, Reason};

use crate::{NOTHING, repair, verify};

/// Two parts in files, one of them a whole number of stripes, and two in the database.
const SIZES: [usize; 4] = [300_000, 0, 256 << 10, 700];

pub(crate) async fn put_part(upload: &MultipartUpload, number: u32, data: &Bytes) -> PutReport {
    let mut part = upload.upload_part(number, &PutOptions::default()).await.unwrap();
    part.write(data.clone()).await.unwrap();
    part.finish(Attributes::default()).await.unwrap()
}

/// Puts parts of these sizes, numbered from 1, and gives their bytes together.
pub(crate) async fn put_parts(upload: &MultipartUpload, sizes: &[usize]) -> Vec<u8> {
    let mut all = Vec::new();
    for (number, &size) in (1..).zip(sizes) {
        let data = random_bytes(number.into(), size);
        put_part(upload, number, &data).await;
        all.extend(data);
    }
    all
}

pub(crate) async fn begin(cluster: &TestCluster, name: &str) -> (MultipartUpload, Vec<u8>) {
    let upload = cluster.dealer.begin_multipart(name).unwrap();
    let data = put_parts(&upload, &SIZES).await;
    (upload, data)
}

pub(crate) async fn complete(upload: &MultipartUpload) -> Result<PutReport, Error> {
    upload.complete(&[1, 2, 3, 4], PutOptions::default()).await
}

pub(crate) async fn is_linked(cluster: &TestCluster, name: &str) -> bool {
    let manifest = cluster.state(3, name).await.committed.unwrap().manifest.unwrap();
    manifest.content.unwrap().linked.is_some()
}

/// The key shares of every version that any node reports under `prefix`, by step.
async fn key_shares(cluster: &TestCluster, prefix: &str) -> [Vec<Bytes>; 3] {
    let mut by_step: [Vec<Bytes>; 3] = Default::default();
    for mut node in (1..=6).map(|node| cluster.node(node)) {
        let request = v1::ListRequest { prefix: prefix.into(), ..Default::default() };
        for state in node.list(request).await.unwrap().into_inner().names {
            for held in state.committed.into_iter().chain(state.staged).filter(|held| held.staged) {
                let v1::Manifest { name, version, .. } = held.manifest.unwrap();
                let request = v1::ReadRequest {
                    name,
                    version,
                    key_shares: true,
                    caller_level: 2,
                    ranges: vec![],
                };
                let mut replies = node.read(request).await.unwrap().into_inner();
                let shares = replies.message().await.unwrap().unwrap().key_shares;
                by_step.iter_mut().zip(shares).for_each(|(step, share)| step.push(share));
            }
        }
    }
    by_step
}

/// How many of `needles` are in any file of any node's data folder.
fn on_disk(cluster: &mut TestCluster, needles: &[Bytes]) -> usize {
    let mut found = std::collections::BTreeSet::new();
    let mut starts = vec![false; 1 << 16];
    let start = |bytes: &[u8]| usize::from(bytes[0]) << 8 | usize::from(bytes[1]);
    needles.iter().for_each(|needle| starts[start(needle)] = true);
    for node in 1..=6 {
        let mut files = files_under(&cluster.node_config(node).data);
        // It is megabytes of zeros.
        files.retain(|file| !file.ends_with("ballast"));
        for file in files.iter().flat_map(fs::read) {
            let mut at = 0;
            while at + 32 <= file.len() {
                if starts[(file[at] as usize) << 8 | file[at + 1] as usize] {
                    found.extend(needles.iter().position(|needle| file[at..].starts_with(needle)));
                }
                at += 1;
            }
        }
    }
    found.len()
}

/// A completion that has staged its link, and has yet to commit it.
async fn stage_link(cluster: &TestCluster, name: &str, upload: &MultipartUpload) -> StagedObject {
    let prefix = format!(".parts/{}/", upload.id());
    let upload = Multipart::new(cluster.client.as_ref(), name, prefix).unwrap();
    let parts = upload.open(&[1, 2, 3, 4]).await.unwrap();
    let completion = upload.join(&parts, &PutOptions::default()).await.unwrap();
    completion.stage(Attributes::default()).await.unwrap()
}

async fn restart_all(cluster: &mut TestCluster) {
    for node in 1..=6 {
        cluster.stop_node(node).await;
        cluster.start_node(node).await.unwrap();
    }
    until_all_answer(cluster).await;
}

/// The client may still have a broken connection to a node that has restarted.
pub(crate) async fn until_all_answer(cluster: &TestCluster) {
    let all_answer = async || cluster.client.node_status().await.iter().all(Result::is_ok);
    eventually("every node answers", all_answer).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_key_share_of_any_part_outlasts_a_threshold_change_or_a_delete() {
    let mut cluster = TestCluster::start().await;
    for (name, raise) in [("raised", true), ("deleted", false)] {
        // Part 1 is put twice, and part 5 is left out.
        let upload = cluster.dealer.begin_multipart(name).unwrap();
        let prefix = format!(".parts/{}/", upload.id());
        put_part(&upload, 1, &"replaced".into()).await;
        let mut of_parts = key_shares(&cluster, &prefix).await.concat();
        let data = put_parts(&upload, &SIZES).await;
        put_part(&upload, 5, &"left out".into()).await;
        of_parts.extend(key_shares(&cluster, &prefix).await.concat());
        assert_eq!(on_disk(&mut cluster, &of_parts), 6 * 6 * 3);

        // Node 6 misses the completion, and nothing reads or repairs the object afterwards.
        cluster.stop_node(6).await;
        assert_eq!(complete(&upload).await.unwrap().missed.len(), 1);
        assert_eq!(on_disk(&mut cluster, &of_parts), 6 * 3);
        cluster.start_node(6).await.unwrap();
        until_all_answer(&cluster).await;
        let of_link = key_shares(&cluster, name).await;

        if raise {
            cluster.raise(name, 5).await.unwrap();
            assert_eq!(on_disk(&mut cluster, &[&of_parts[..], &of_link[2]].concat()), 0);
            assert!(cluster.client.get(name).await.unwrap() == data);
        }
        assert_eq!(cluster.dealer.delete(name).await.unwrap(), []);
        assert_eq!(on_disk(&mut cluster, &[of_parts, of_link.concat()].concat()), 0);
    }
    eventually("the shares are freed", async || cluster.file_count() == 0).await;
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
async fn rival_links_share_the_parts_and_none_keeps_them_readable() {
    let mut cluster = TestCluster::start().await;
    let (upload, data) = begin(&cluster, "name").await;
    let _earlier = stage_link(&cluster, "name", &upload).await;
    let of_earlier = key_shares(&cluster, "name").await.concat();
    let winner = stage_link(&cluster, "name", &upload).await;
    let later = stage_link(&cluster, "name", &upload).await;
    // The nodes must count the parts' four owners again.
    restart_all(&mut cluster).await;
    winner.commit().await.unwrap();
    assert_eq!(on_disk(&mut cluster, &of_earlier), 0);

    let of_both = key_shares(&cluster, "name").await;
    assert_eq!(of_both[2].len(), 2 * 6);
    cluster.raise("name", 5).await.unwrap();
    assert_eq!(on_disk(&mut cluster, &of_both[2]), 0);

    later.abandon().await;
    // Two steps of two parts, and their two tables.
    eventually("the rest is freed", async || cluster.file_count() == 6 * 6).await;
    assert!(cluster.client.get("name").await.unwrap() == data);
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_completion_that_fails_loses_nothing_and_one_that_is_repeated_succeeds() {
    let mut cluster = TestCluster::start().await;
    let (upload, data) = begin(&cluster, "name").await;
    let missing = upload.complete(&[1, 9], PutOptions::default()).await;
    assert!(matches!(missing, Err(Error::MissingPart { number: 9, .. })));
    for numbers in [&[][..], &[2, 1], &[1, 1], &[0], &[10_001]] {
        assert!(matches!(
            upload.complete(numbers, PutOptions::default()).await,
            Err(Error::PartNumbers)
        ));
    }
    assert!(matches!(cluster.dealer.multipart("name", "../x"), Err(Error::UploadId)));

    // One completion dies before its commit, and the next has too few nodes.
    drop(stage_link(&cluster, "name", &upload).await);
    cluster.stop_node(1).await;
    cluster.stop_node(2).await;
    assert!(matches!(complete(&upload).await, Err(Error::TooFewNodes { needed: 5, .. })));
    restart_all(&mut cluster).await;
    assert_eq!(cluster.sweep(Duration::ZERO).await.len(), 6);
    assert_eq!(verify(&cluster, Scrutiny::Bytes).await, NOTHING);

    let first = complete(&upload).await.unwrap();
    assert_eq!(complete(&upload).await.unwrap().object, first.object);
    assert!(cluster.client.get("name").await.unwrap() == data);
    assert_eq!(cluster.names("").await, ["name"]);

    // Another list, or a part that was put again since, is not the same completion.
    let other_list = upload.complete(&[1], PutOptions::default()).await;
    assert!(matches!(other_list, Err(Error::MissingPart { .. })));
    put_part(&upload, 2, &Bytes::from("late")).await;
    assert!(matches!(complete(&upload).await, Err(Error::MissingPart { .. })));
    assert_eq!(cluster.names(".parts/").await.len(), 1);

    // An abort takes nothing from a link that is staged.
    let (upload, data) = begin(&cluster, "raced").await;
    let staged = stage_link(&cluster, "raced", &upload).await;
    upload.abort().await.unwrap();
    staged.commit().await.unwrap();
    assert!(cluster.client.get("raced").await.unwrap() == data);
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_that_different_nodes_missed_are_mended_and_linked() {
    let mut cluster = TestCluster::start().await;
    let upload = cluster.dealer.begin_multipart("name").unwrap();
    let mut data = Vec::new();
    for (node, size) in (1..).zip(SIZES) {
        let part = random_bytes(node as u64, size);
        cluster.stop_node(node).await;
        assert_eq!(put_part(&upload, node as u32, &part).await.missed.len(), 1);
        cluster.start_node(node).await.unwrap();
        until_all_answer(&cluster).await;
        data.extend(part);
    }
    assert_eq!(complete(&upload).await.unwrap().missed, []);
    assert!(is_linked(&cluster, "name").await);
    assert!(cluster.client.get("name").await.unwrap() == data);
    assert_eq!(repair(&cluster, "", Scrutiny::Bytes).await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_are_dealt_again_at_level_1_or_if_their_schemes_differ() {
    let cluster = TestCluster::with(&Scheme::default(), |node| {
        node.first_cluster_record.as_mut().unwrap().level = 1;
    })
    .await;
    let (upload, data) = begin(&cluster, "old").await;
    complete(&upload).await.unwrap();
    assert!(!is_linked(&cluster, "old").await && cluster.client.get("old").await.unwrap() == data);

    let (begun_before, _) = begin(&cluster, "before").await;
    cluster.client.plan_upgrade().await.unwrap().apply().await.unwrap();
    complete(&begun_before).await.unwrap();
    assert!(cluster.client.get("before").await.unwrap() == data);

    let (mixed, _) = begin(&cluster, "mixed").await;
    let mut stronger = PutOptions::default();
    stronger.z = Some(3);
    mixed.upload_part(2, &stronger).await.unwrap().finish(Attributes::default()).await.unwrap();
    assert_eq!(complete(&mixed).await.unwrap().object.scheme.z(), 3);
    assert!(
        !is_linked(&cluster, "mixed").await && cluster.client.get("mixed").await.unwrap() == data
    );

    // Neither a refresh of the parts nor a higher threshold of the name stands in a link's way.
    cluster.dealer.put("raised", "before").await.unwrap();
    let (raised, _) = begin(&cluster, "raised").await;
    cluster.raise("raised", 5).await.unwrap();
    let refresh = cluster.dealer.refresh(".parts/", PutOptions::default());
    assert_eq!(staircase_integration_tests::findings(refresh).await, NOTHING);
    assert_eq!(complete(&raised).await.unwrap().object.threshold, 5);
    assert!(
        is_linked(&cluster, "raised").await && cluster.client.get("raised").await.unwrap() == data
    );
    assert_eq!(cluster.names(".parts/").await, NOTHING);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_links_and_erases_only_the_parts_that_were_put_for_that_name() {
    let cluster = TestCluster::start().await;
    let (upload, data) = begin(&cluster, "theirs").await;
    let ours = cluster.dealer.multipart("ours", upload.id()).unwrap();
    assert!(matches!(complete(&ours).await, Err(Error::MissingPart { number: 1, .. })));

    let prefix = format!(".parts/{}/", upload.id());
    let part = cluster.state(1, &format!("{prefix}00001")).await.committed.unwrap();
    let mut link = Dealt::new("ours", 1, 0, &[0; 80]);
    let content = link.manifest.content.as_mut().unwrap();
    content.linked = Some(v1::Linked {
        numbers_hash: v1::Linked::hash_of_numbers([1]),
        upload: prefix,
        parts: 1,
        step_lengths: vec![1 << 20; 3],
        key_hash: content.key_hash.clone(),
    });
    content.key_hash = Bytes::from_static(staircase_proto::internal::LINKED_MARK);
    let mut share = link.shares[0].clone();
    let finish = share.finish.as_mut().unwrap();
    finish.manifest = Some(link.manifest.clone());
    finish.parts = vec![v1::PartVersion { number: 1, version: part.manifest.unwrap().version }];
    let refusal = cluster.node(1).stage(tokio_stream::iter([share])).await.unwrap_err();
    assert_eq!(Reason::of(&refusal), Some(Reason::NotFound), "{refusal}");

    for node in 1..=6 {
        cluster.node(node).commit(link.commit_request(true)).await.unwrap();
    }
    assert_eq!(complete(&upload).await.unwrap().missed, []);
    assert!(cluster.client.get("theirs").await.unwrap() == data);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dealer_service_links_parts_and_aborts_uploads() {
    use v1::put_request::Part;

    let cluster = TestCluster::start().await;
    let mut dealer = cluster.dealer_service();
    let object = v1::PutStart { name: "name".into(), ..Default::default() };
    let mut uploads = Vec::new();
    for _ in 0..2 {
        let request = v1::BeginMultipartRequest { name: "name".into() };
        let upload = dealer.begin_multipart(request).await.unwrap().into_inner();
        for (number, data) in [(7, "world"), (2, "hello, ")] {
            let parts = [
                Part::Start(object.clone()),
                Part::Data(data.into()),
                Part::Finish(Default::default()),
            ];
            let messages = parts.map(|part| v1::PutPartRequest {
                put: Some(v1::PutRequest { part: Some(part) }),
                id: upload.id.clone(),
                number,
            });
            dealer.put_part(tokio_stream::iter(messages)).await.unwrap();
        }
        uploads.push(upload);
    }
    let request = v1::CompleteMultipartRequest {
        object: Some(object),
        id: uploads[0].id.clone(),
        numbers: vec![2, 7],
        attributes: Some(v1::Attributes {
            content_type: "text/plain".into(),
            ..Default::default()
        }),
    };
    dealer.complete_multipart(request).await.unwrap();
    assert_eq!(cluster.names(".parts/").await.len(), 2);
    dealer.abort_multipart(uploads[1].clone()).await.unwrap();

    assert_eq!(cluster.names("").await, ["name"]);
    assert!(is_linked(&cluster, "name").await);
    assert_eq!(cluster.client.get("name").await.unwrap(), "hello, world");
    assert_eq!(cluster.client.attributes("name").await.unwrap().1.content_type, "text/plain");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abort_clears_parts_that_only_some_nodes_deleted() {
    let cluster = TestCluster::with(&Scheme::new(2, 1, 1).unwrap(), |_| ()).await;
    let (upload, _) = begin(&cluster, "name").await;
    let _staged = stage_link(&cluster, "name", &upload).await;
    // A commit of a link from this upload reaches one node, and then the name is overwritten.
    let mut manifest = cluster.state(1, "name").await.staged.remove(0).manifest.unwrap();
    manifest.version.as_mut().unwrap().counter += 1;
    manifest.proof_hash = v1::Manifest::hash_of_proof(&Dealt::PROOF);
    let commit =
        v1::CommitRequest { manifest: Some(manifest), seen_committed: true, proof: Dealt::PROOF };
    cluster.node(1).commit(commit).await.unwrap();
    cluster.dealer.put("name", "later").await.unwrap();
    assert!(matches!(cluster.client.list(".parts/").next().await, Err(Error::Undecided { .. })));

    upload.abort().await.unwrap();
    assert_eq!(cluster.names("").await, ["name"]);
}
