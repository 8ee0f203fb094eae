//! Nodes on file systems that really fill up.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use staircase_integration_tests::{Processes, random_bytes};

/// A small file system, until it is dropped.
struct Mount(PathBuf);

impl Mount {
    fn new(path: PathBuf) -> Self {
        let mount = Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=48m,nr_inodes=400", "none"])
            .arg(&path)
            .status();
        assert!(mount.unwrap().success());
        Self(path)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// A running cluster, and the small file systems of its nodes 1 and 2.
fn start_with_small_disks() -> (Processes, [Mount; 2]) {
    let mut cluster = Processes::init(crate::staircase());
    let mounts = [1, 2].map(|node| Mount::new(cluster.data(node)));
    for node in [1, 2] {
        cluster.configure(&format!("node-{node}/node.toml"), "reserve = \"8MiB\"");
        cluster.cli.run(&format!("node init --config cluster/node-{node}/node.toml")).ok();
    }
    (0..=6).for_each(|server| cluster.start_server(server));
    (cluster, mounts)
}

fn fill(folder: &Path) {
    let mut file =
        File::options().create(true).append(true).open(folder.join("other data")).unwrap();
    let error = io::copy(&mut io::Read::take(io::repeat(1), 1 << 30), &mut file).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
}

#[test]
#[ignore = "needs root, to mount small file systems"]
fn a_full_node_refuses_shares_but_still_starts_reads_deletes_and_truncates() {
    let (mut cluster, mounts) = start_with_small_disks();
    let secret = random_bytes(1, 4 << 20);
    for name in ["kept", "deleted"] {
        cluster.cli.pipe(&format!("put {name}"), &secret).ok();
    }
    cluster
        .cli
        .pipe("put kept", &random_bytes(2, 100 << 20))
        .exits(4, "nodes 1, 2: the node's disk is full");
    assert!(cluster.cli.run("get kept --from 1,2,3,4").ok().stdout == secret);

    // Something else takes every last block: of node 1 while it runs, of node 2 while it is down.
    // The restarts clear what the failed put left, which would otherwise make room later.
    for node in [1, 2] {
        cluster.stop(node, Signal::TERM);
        cluster.start_server(node);
    }
    cluster.stop(2, Signal::TERM);
    mounts.iter().for_each(|mount| fill(&mount.0));
    cluster.start_server(2);
    cluster.cli.pipe("put small", b"x").exits(4, "disk is full");
    assert!(cluster.cli.run("get kept --from 1,2,3,4").ok().stdout == secret);
    cluster.cli.run("threshold kept --to 5 --yes").ok();
    assert_eq!(cluster.cli.run("rm deleted --json").json()["missed"], serde_json::json!([]));

    for (node, mount) in (1..).zip(&mounts) {
        cluster.stop(node, Signal::KILL);
        cluster.start_server(node);
        fs::remove_file(mount.0.join("other data")).unwrap();
    }
    assert!(cluster.cli.run("get kept --from 1,2,3,4,5").ok().stdout == secret);
    assert_eq!(cluster.cli.pipe("put small --json", b"x").json()["missed"], serde_json::json!([]));
}

fn use_up_inodes(folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    let first = fs::read_dir(folder).unwrap().count();
    let error = (first..1000).find_map(|i| File::create(folder.join(i.to_string())).err());
    assert_eq!(error.unwrap().kind(), io::ErrorKind::StorageFull);
}

#[test]
#[ignore = "needs root, to mount small file systems"]
fn a_node_without_inodes_is_as_one_with_a_full_disk() {
    let (mut cluster, mounts) = start_with_small_disks();
    cluster.cli.run("repair --quick").ok();
    let secret = random_bytes(1, 1 << 20);
    for name in ["kept", "deleted"] {
        cluster.cli.pipe(&format!("put {name}"), &secret).ok();
    }

    // Something else takes every last inode: of node 1 while it runs, of node 2 while it is down.
    cluster.stop(2, Signal::TERM);
    mounts.iter().for_each(|mount| use_up_inodes(&mount.0.join("other files")));
    cluster.start_server(2);
    let status = cluster.cli.run("status --json");
    let status: serde_json::Value = serde_json::from_slice(&status.stdout).unwrap();
    assert_eq!(status["healthy"], false, "{status}");
    for (index, read_only) in [true, true, false].into_iter().enumerate() {
        assert_eq!(status["nodes"][index]["read_only"], read_only, "{status}");
    }
    cluster.cli.pipe("put small", b"x").exits(4, "disk is full");
    assert!(cluster.cli.run("get kept --from 1,2,3,4").ok().stdout == secret);
    cluster.cli.run("threshold kept --to 5 --yes").ok();
    assert_eq!(cluster.cli.run("rm deleted --json").json()["missed"], serde_json::json!([]));

    for (node, mount) in (1..).zip(&mounts) {
        cluster.stop(node, Signal::KILL);
        use_up_inodes(&mount.0.join("other files"));
        cluster.start_server(node);
        fs::remove_dir_all(mount.0.join("other files")).unwrap();
    }
    assert!(cluster.cli.run("get kept --from 1,2,3,4,5").ok().stdout == secret);
    assert_eq!(cluster.cli.pipe("put small --json", b"x").json()["missed"], serde_json::json!([]));
}
