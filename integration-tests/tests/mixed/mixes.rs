//! What one release writes, the other reads, repairs, refreshes, raises and deletes.

use staircase_integration_tests::{Staircase, random_bytes};

use crate::callers::{BUCKET, Route};
use crate::cluster::{DEALER, GATEWAY, Mix, MixedCluster, wait_until};
use crate::release::Release::{self, Current, Old};

/// A node keeps the shares of this size in its database, and those of the next two in files.
const SMALL: usize = 1000;
const MEDIUM: usize = 300_000;
/// More than one batch of stripes, and a last stripe that is not full.
const LARGE: usize = (3 << 20) + 12_345;

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn old_nodes_serve_a_current_dealer_and_gateway() {
    exercise(Mix { nodes: [Old; 6], dealer: Current, gateway: Current });
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn current_nodes_serve_an_old_dealer_and_gateway() {
    exercise(Mix { nodes: [Current; 6], dealer: Old, gateway: Old });
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn an_old_dealer_refuses_a_limit_on_the_rate_and_old_nodes_need_not_know_of_one() {
    let cluster = MixedCluster::start(Mix::all(Old));
    let run = |args| cluster.callers.run(Current, args);
    run("put name --limit-rate 1MiB").exits(1, "which cannot limit its rate");
    run("stat name").exits(3, "there is no object");
    run("put name --limit-rate 1MiB --direct").ok();
}

// Three nodes are too few to read or to write, so in these two every quorum has both releases.

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn mixed_nodes_serve_an_old_dealer_and_a_current_gateway() {
    let nodes = [Old, Current, Old, Current, Old, Current];
    exercise(Mix { nodes, dealer: Old, gateway: Current });
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn mixed_nodes_serve_a_current_dealer_and_an_old_gateway() {
    let nodes = [Current, Old, Current, Old, Current, Old];
    exercise(Mix { nodes, dealer: Current, gateway: Old });
}

/// Each step leaves its objects behind, so the later ones repair and verify those too.
fn exercise(mix: Mix) {
    let mut cluster = MixedCluster::start(mix);
    every_reader_reads_every_writer(&cluster);
    every_writer_deletes(&cluster);
    for release in Release::BOTH {
        a_refresh_keeps_the_content(&cluster, release);
        a_blank_node_is_refilled(&mut cluster, mix, release);
    }
    the_dealer_brings_a_node_up_to_date(&mut cluster, mix);
    for release in Release::BOTH {
        a_raised_threshold_binds_every_writer(&cluster, release);
    }
    each_server_is_taken_over_by_the_other_release(&mut cluster, mix);
}

fn every_reader_reads_every_writer(cluster: &MixedCluster) {
    let callers = &cluster.callers;
    for size in [0, SMALL, LARGE] {
        // One name, so each writer also has to order its version after the other release's.
        let name = format!("{BUCKET}/size-{size}");
        for (seed, writer) in (0..).zip(Route::WRITERS) {
            let content = random_bytes(seed, size);
            callers.put(writer, &name, &content).unwrap();
            callers.assert_all_read(&name, Some(&content));
        }
    }
    let listing = callers.run(Old, &format!("ls {BUCKET}/ --json")).text();
    assert_eq!(listing.lines().count(), 3);
    assert_eq!(callers.run(Current, &format!("ls {BUCKET}/ --json")).text(), listing);
}

fn every_writer_deletes(cluster: &MixedCluster) {
    let callers = &cluster.callers;
    let name = format!("{BUCKET}/deleted");
    // Each put but the first has to order its version after a tombstone.
    for (writer, deleter) in Route::WRITERS.into_iter().rev().zip(Route::WRITERS) {
        callers.put(writer, &name, b"doomed").unwrap();
        callers.assert_all_read(&name, Some(b"doomed"));
        callers.delete(deleter, &name).unwrap();
        callers.assert_all_read(&name, None);
    }
}

fn a_refresh_keeps_the_content(cluster: &MixedCluster, release: Release) {
    let callers = &cluster.callers;
    let name = format!("{BUCKET}/refreshed-by-{release:?}");
    let content = random_bytes(1, MEDIUM);
    callers.put(Route::Direct(release.other()), &name, &content).unwrap();

    let report = callers.run(release, &format!("refresh {name} -k 1 -z 3 --json")).json();
    assert_eq!(report["refreshed"], true);
    assert_eq!(callers.run(release.other(), &format!("stat {name} --json")).json()["z"], 3);
    callers.assert_all_read(&name, Some(&content));
}

fn a_blank_node_is_refilled(cluster: &mut MixedCluster, mix: Mix, release: Release) {
    let name = format!("{BUCKET}/repaired-by-{release:?}");
    let content = random_bytes(2, MEDIUM);
    cluster.callers.put(Route::Direct(release.other()), &name, &content).unwrap();
    cluster.replace_with_blank(1, mix.nodes[0]);

    let callers = &cluster.callers;
    callers.run(release.other(), "verify --quick").exits(1, "left with problems");
    callers.run(release, "repair").ok();
    cluster.assert_sound();
    // Four nodes are the threshold, so this read cannot do without the rebuilt share.
    let read = callers.run(release.other(), &format!("get {name} --from 1,2,3,4")).ok();
    assert!(read.stdout == content);
}

fn the_dealer_brings_a_node_up_to_date(cluster: &mut MixedCluster, mix: Mix) {
    let callers = cluster.callers.clone();
    let writer = Route::Direct(mix.dealer.other());
    let overwritten = format!("{BUCKET}/missed-overwrite");
    let deleted = format!("{BUCKET}/missed-delete");
    callers.put(writer, &overwritten, b"first").unwrap();
    callers.put(writer, &deleted, b"first").unwrap();

    cluster.stop_server(2);
    callers.put(writer, &overwritten, b"second").unwrap();
    callers.delete(writer, &deleted).unwrap();
    cluster.start_server(2, mix.nodes[1]);
    callers.run(Current, "verify --quick").exits(1, "2 objects left with problems");

    cluster.let_the_dealer_repair();
    cluster.restart(DEALER, mix.dealer);
    wait_until("the dealer has repaired", || callers.run(Current, "verify --quick").code == 0);
    assert_eq!(callers.run(Old, &format!("get {overwritten} --from 1,2,3,4")).text(), "second");
    callers.assert_all_read(&deleted, None);

    // A write at a raised threshold needs all six nodes, and the gateway may not have found the
    // restarted ones again yet.
    cluster.restart(GATEWAY, mix.gateway);
}

fn a_raised_threshold_binds_every_writer(cluster: &MixedCluster, release: Release) {
    let callers = &cluster.callers;
    let name = format!("{BUCKET}/raised-by-{release:?}");
    let threshold =
        || callers.run(release.other(), &format!("stat {name} --json")).json()["threshold"].clone();
    let content = random_bytes(3, MEDIUM);
    callers.put(Route::Direct(release.other()), &name, &content).unwrap();

    callers.run(release, &format!("threshold {name} --to 5 --yes")).ok();
    assert_eq!(threshold(), 5);
    callers.assert_all_read(&name, Some(&content));
    let from_four = format!("get {name} --from 1,2,3,4");
    callers.run(release.other(), &from_four).exits(4, "5 nodes are needed");

    for writer in Route::WRITERS {
        callers.put(writer, &name, b"overwritten").unwrap();
        assert_eq!(threshold(), 5, "after {writer:?}");
    }
}

/// An upgrade of the old servers, and a step back for the current ones.
fn each_server_is_taken_over_by_the_other_release(cluster: &mut MixedCluster, mix: Mix) {
    let callers = cluster.callers.clone();
    let name = format!("{BUCKET}/in-parts");
    let part = random_bytes(4, MEDIUM);
    let etag = format!("{:x}", md5::compute(&part));
    let s3 = cluster.s3();
    let begun = s3.with("x-amz-meta-note", "kept").send(&format!("POST /{name}?uploads="), "");
    let upload = begun.is(200, "").element("UploadId").to_owned();
    s3.send(&format!("PUT /{name}?partNumber=1&uploadId={upload}"), &part).is(200, &etag);
    let listing = callers.run(Current, "ls --json").text();

    for (server, release) in mix.servers() {
        cluster.restart(server, release.other());
    }

    assert_eq!(callers.run(Current, "ls --json").text(), listing);
    cluster.assert_sound();
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>\"{etag}\"</ETag></Part>\
         </CompleteMultipartUpload>"
    );
    s3.send(&format!("POST /{name}?uploadId={upload}"), parts).is(200, "<ETag>");
    s3.send(&format!("HEAD /{name}"), "").is(200, "x-amz-meta-note: kept");
    callers.assert_all_read(&name, Some(&part));
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn each_release_combines_the_share_files_of_the_other() {
    let content = random_bytes(5, LARGE);
    for release in Release::BOTH {
        let splitter = Staircase::new(release.binary());
        splitter.write("file", &content);
        splitter.run("split file --out shares").ok();

        let combiner = Staircase::new(release.other().binary());
        let mut combine = "combine".to_owned();
        for number in 1..=6 {
            let share = format!("file.{number}.share");
            combiner.write(&share, splitter.read(&format!("shares/{share}")));
            combine = format!("{combine} {share}");
            if number >= 4 {
                assert!(combiner.run(&combine).ok().stdout == content, "from {number} files");
            }
        }
    }
}
