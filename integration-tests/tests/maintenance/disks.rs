//! What can happen to the data folder of a stopped node, with each server a process.

use std::fs;
use std::os::unix::fs::{chown, symlink};
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use staircase_integration_tests::{Processes, Staircase, eventually, files_under, random_bytes};

const CLAIM: &str = "cluster/node-1/node.toml.claim";
const START: &str = "node --config cluster/node-1/node.toml";
const INIT: &str = "node init --config cluster/node-1/node.toml";
const RESTORED: &str = "node restored --config cluster/node-1/node.toml";
const SALVAGE: &str = "node salvage --config cluster/node-1/node.toml --json";

fn configs() -> Processes {
    Processes::init(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")))
}

/// Six nodes and no dealer, so that nothing is repaired unasked.
fn nodes() -> Processes {
    let mut cluster = configs();
    cluster.configure("client.toml", "write_patience_ms = 60000");
    cluster.configure("node-1/node.toml", "scrub_rate = 0");
    (1..=6).for_each(|node| cluster.start_server(node));
    cluster
}

fn is_healthy(cluster: &Processes) -> bool {
    cluster.cli.run("status --json").json()["healthy"].as_bool().unwrap()
}

#[test]
fn a_lost_share_folder_is_known_at_start_shown_and_repaired() {
    let mut cluster = nodes();
    let secret = random_bytes(1, 300_000);
    cluster.cli.pipe("put name --direct", &secret).ok();
    cluster.stop(1, Signal::TERM);
    fs::remove_dir_all(cluster.data(1).join("shares")).unwrap();
    cluster.start_server(1);

    let damaged_and_degraded = || {
        let status = cluster.cli.run("status --json").json();
        [&status["nodes"][0]["damaged"], &status["degraded"]].map(|count| count.as_u64().unwrap())
    };
    assert_eq!(damaged_and_degraded(), [1, 1]);
    assert!(!is_healthy(&cluster));
    cluster.cli.run("repair --quick").ok();
    assert_eq!(damaged_and_degraded(), [0, 0]);
    assert!(is_healthy(&cluster));
    assert!(cluster.cli.run("get name --from 1,2,3,4").ok().stdout == secret);
}

/// Renames stand in for mounts, which need root. Either way, one folder hides another.
fn swap(data: &Path) {
    let [hidden, moving] = ["hidden", "moving"].map(|name| data.with_file_name(name));
    fs::create_dir_all(&hidden).unwrap();
    for (from, to) in [(data, &*moving), (&hidden, data), (&moving, &hidden)] {
        fs::rename(from, to).unwrap();
    }
}

fn start_and_stop(cluster: &mut Processes) {
    cluster.start_server(1);
    cluster.stop(1, Signal::KILL);
}

/// Fails, and does not hang, if the node starts after all.
async fn assert_refuses(cluster: &Processes, why: &str) {
    let mut node = cluster.cli.command(START).spawn().unwrap();
    let monitor = cluster.monitor(1);
    eventually("it starts or exits", async || {
        node.try_wait().unwrap().is_some() || std::net::TcpStream::connect(&monitor).is_ok()
    })
    .await;
    node.kill().unwrap();
    let output = node.wait_with_output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && stderr.contains(why), "{stderr}");
}

#[tokio::test]
async fn a_folder_that_a_disk_was_mounted_over_does_not_start_the_node() {
    let ways_to_move_to_a_disk: [fn(&mut Processes); 4] = [
        |cluster| {
            swap(&cluster.data(1));
            cluster.cli.run(INIT).ok();
        },
        // `node init` was run too early, and then again.
        |cluster| {
            fs::remove_dir_all(cluster.data(1)).unwrap();
            cluster.cli.run(INIT).ok();
            swap(&cluster.data(1));
            cluster.cli.run(INIT).ok();
        },
        // What `init` made was copied to the disk.
        |cluster| {
            let identity = "cluster/node-1/data/identity.toml.new";
            let made = cluster.cli.read(identity);
            swap(&cluster.data(1));
            cluster.cli.write(identity, made);
        },
        // The node was tried out before it got its disk.
        |cluster| {
            start_and_stop(cluster);
            swap(&cluster.data(1));
            cluster.cli.run(INIT).ok();
        },
    ];
    for move_to_a_disk in ways_to_move_to_a_disk {
        let mut cluster = configs();
        move_to_a_disk(&mut cluster);
        start_and_stop(&mut cluster);
        swap(&cluster.data(1));
        assert_refuses(&cluster, "if its disk is not mounted, mount it").await;
        swap(&cluster.data(1));
        start_and_stop(&mut cluster);
    }
}

#[tokio::test]
async fn a_config_folder_that_cannot_be_written_does_not_stop_a_node() {
    let mut cluster = configs();
    // Not even root can write to a folder as to a file.
    let claim = cluster.cli.path("cluster/node-1/node.toml.claim");
    let _ = fs::remove_file(&claim);
    fs::create_dir(&claim).unwrap();
    start_and_stop(&mut cluster);
    fs::remove_dir_all(cluster.data(1)).unwrap();
    cluster.cli.run(INIT).ok();
    start_and_stop(&mut cluster);
}

#[test]
fn a_claim_that_cannot_be_read_is_warned_of() {
    let mut cluster = configs();
    start_and_stop(&mut cluster);
    assert!(!cluster.log(1).contains("cannot read the claim"));
    cluster.cli.write(CLAIM, "folder =");
    start_and_stop(&mut cluster);
    assert!(cluster.log(1).contains("cannot read the claim"));
}

#[test]
fn restored_does_not_claim_the_blank_folder_beneath_a_disk() {
    let mut cluster = configs();
    swap(&cluster.data(1));
    cluster.cli.run(INIT).ok();
    start_and_stop(&mut cluster);
    swap(&cluster.data(1));
    let claim = cluster.cli.read(CLAIM);
    let beneath = files_under(&cluster.data(1));
    cluster.cli.run(RESTORED).exits(1, "is not mounted, mount it");
    assert_eq!(cluster.cli.read(CLAIM), claim);
    assert_eq!(files_under(&cluster.data(1)), beneath);
}

#[test]
fn join_makes_no_second_node_while_the_disk_is_not_mounted() {
    let mut cluster = configs();
    start_and_stop(&mut cluster);
    swap(&cluster.data(1));
    let claim = cluster.cli.read(CLAIM);
    // If it made a node after all, that one would fail to listen, and not hang the test.
    let _taken = std::net::TcpListener::bind(cluster.monitor(1)).unwrap();
    cluster.cli.run("node join --config cluster/node-1/node.toml").exits(1, "staircase node init");
    assert_eq!(cluster.cli.read(CLAIM), claim);
    assert!(files_under(&cluster.data(1)).is_empty());
    cluster.cli.run(INIT).ok();
}

#[test]
fn a_salvage_does_not_take_a_read_error_for_an_erasure() {
    let mut cluster = nodes();
    cluster.cli.pipe("put name --direct", &random_bytes(1, 300_000)).ok();
    cluster.stop(1, Signal::TERM);
    let data = cluster.data(1);
    let [keys, away, log] = ["keys", "away", "db/db"].map(|name| data.join(name));
    let before = fs::read(&log).unwrap();
    let refuses = |why| {
        cluster.cli.run(SALVAGE).exits(1, why);
        assert!(fs::read(&log).unwrap() == before && !data.join("db.new").exists());
    };

    fs::rename(&keys, &away).unwrap();
    refuses("cannot read the node's file `keys`");
    assert!(!keys.exists());
    // A pipe opens, and then fails each read at an offset.
    assert!(Command::new("mkfifo").arg(&keys).status().unwrap().success());
    refuses("cannot read the node's file `keys`");
    fs::remove_file(&keys).unwrap();
    fs::write(&keys, "").unwrap();
    refuses("it is empty");
    fs::rename(&away, &keys).unwrap();

    // So does a folder, here in the place of the log's saved end.
    symlink("shares", data.join("db.tail")).unwrap();
    fs::write(data.join(format!("shares/{:032x}.1", 7)), "has no record").unwrap();
    refuses("read errors: 1, share files that would be erased: 1");
    let salvaged = cluster.cli.run(&format!("{SALVAGE} --accept-read-errors")).json();
    for count in ["shares", "read_errors", "ownerless_files"] {
        assert_eq!(salvaged[count], 1, "{count}");
    }
}

#[test]
#[ignore = "needs root"]
fn only_the_folders_owner_may_salvage_it_or_declare_it_restored() {
    let mut cluster = configs();
    start_and_stop(&mut cluster);
    chown(cluster.data(1), Some(12345), None).unwrap();
    for command in [SALVAGE, RESTORED] {
        cluster.cli.run(command).exits(1, "belongs to user 12345");
    }
}

#[tokio::test]
async fn after_rot_in_sled_no_share_crosses_the_network_again() {
    let mut cluster = nodes();
    let secret = random_bytes(1, 300_000);
    for name in ["unlucky-name", "raised", "deleted", "overwritten", "overwritten"] {
        cluster.cli.pipe(&format!("put {name} --direct"), &secret).ok();
    }
    cluster.cli.pipe("put small --direct", b"small").ok();
    cluster.cli.run("threshold raised --to 5 --yes").ok();
    cluster.cli.run("rm deleted --direct").ok();
    eventually("the mark is written", async || cluster.data(1).join("mark").exists()).await;
    cluster.stop(1, Signal::TERM);

    // The oldest record is hit, so sled takes every later one for part of a torn write.
    let mut log = cluster.cli.read("cluster/node-1/data/db/db");
    let at = log.windows(12).position(|bytes| bytes == b"unlucky-name").unwrap();
    log[at] ^= 1;
    cluster.cli.write("cluster/node-1/data/db/db", log);
    for _ in 0..2 {
        assert_refuses(&cluster, "staircase node salvage").await;
    }

    let salvaged = cluster.cli.run(SALVAGE).json();
    assert_eq!([&salvaged["shares"], &salvaged["damaged"]], [4, 0]);
    cluster.start_server(1);
    let statuses = async || {
        let mut statuses = Vec::new();
        for node in 1..=6 {
            let status = cluster.node(node).status(staircase_proto::v1::StatusRequest {}).await;
            statuses.push(status.unwrap().into_inner());
        }
        let sent: u64 = statuses.iter().map(|status| status.share_bytes_sent).sum();
        (sent, statuses[0].joining_id != 0)
    };
    let (sent_before, is_joining) = statuses().await;
    assert!(is_joining && !is_healthy(&cluster));
    assert_eq!(cluster.cli.run("repair --quick").text(), "");
    assert_eq!(statuses().await, (sent_before, false));
    assert!(is_healthy(&cluster));

    assert_eq!(cluster.cli.run("verify").text(), "");
    assert!(cluster.cli.run("get unlucky-name --from 1,2,3,4").ok().stdout == secret);
    cluster.cli.run("get deleted").exits(3, "no object");
}
