//! Nodes under load, on file systems that lose all that was not synced.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use futures_util::future::join_all;
use rustix::process::Signal;
use staircase_client::Error;
use staircase_dealer::Dealer;
use staircase_integration_tests::{Dealt, Processes, eventually, random_bytes, setting};
use staircase_proto::v1;

/// Stops each named file system at once, without flushing even its journal: the ioctl is
/// `EXT4_IOC_SHUTDOWN`, and the flag `EXT4_GOING_FLAGS_NOLOGFLUSH`. In Rust it would be unsafe code.
const SHUT_DOWN: &str = "import fcntl, os, struct, sys
for folder in sys.argv[1:]:
    fcntl.ioctl(os.open(folder, os.O_RDONLY), 0x8004587D, struct.pack('I', 2))";

const WRITERS: u64 = 6;
const WRITES_BEFORE_EACH_CUT: u64 = 25;

/// An ext4 file system in a file. It is unmounted when dropped.
struct Disk {
    image: PathBuf,
    folder: PathBuf,
}

impl Disk {
    fn new(image: PathBuf, folder: PathBuf) -> Self {
        File::create(&image).unwrap().set_len(512 << 20).unwrap();
        succeed(Command::new("mkfs.ext4").arg("-q").arg(&image));
        let disk = Self { image, folder };
        disk.mount();
        fs::remove_dir(disk.folder.join("lost+found")).unwrap();
        disk
    }

    /// Without `commit`, the journal would be flushed every five seconds, and hide a missing sync.
    fn mount(&self) {
        succeed(
            Command::new("mount").args(["-o", "loop,commit=600"]).args([&self.image, &self.folder]),
        );
    }

    fn remount(&self) {
        succeed(Command::new("umount").arg(&self.folder));
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.folder).status();
    }
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

fn cut_power(disks: &[Disk]) {
    let folders = disks.iter().map(|disk| &disk.folder);
    succeed(Command::new("python3").args(["-c", SHUT_DOWN]).args(folders));
}

/// Each write is a put that suits the database, a put that suits a file, or a delete.
fn content(write: u64) -> Option<Bytes> {
    [Some(100), Some(300_000), None][(write % 3) as usize].map(|size| random_bytes(write, size))
}

/// The only writer of one name.
struct Writer {
    name: String,
    next_write: u64,
    /// The last acknowledged content, and that of each write that has failed since.
    possible: Vec<Option<Bytes>>,
}

impl Writer {
    /// Says whether the write was acknowledged.
    async fn write(&mut self, dealer: &Dealer) -> bool {
        let content = content(self.next_write);
        self.next_write += 1;
        let result = match content.clone() {
            Some(bytes) => dealer.put(&self.name, bytes).await.map(drop),
            None => dealer.delete(&self.name).await.map(drop),
        };
        if result.is_ok() {
            self.possible.clear();
        }
        self.possible.push(content);
        result.is_ok()
    }

    async fn check(&self, dealer: &Dealer) {
        let found = match dealer.client().get(&self.name).await {
            Err(Error::NotFound(_)) => None,
            other => Some(other.unwrap()),
        };
        assert!(self.possible.contains(&found), "{} lost an acknowledged write", self.name);
    }
}

/// `STAIRCASE_ROUNDS` makes it run longer.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount file systems"]
async fn cutting_the_power_of_every_node_loses_no_acknowledged_write() {
    let mut cluster = Processes::init(crate::staircase());
    let new_disk = |node| Disk::new(cluster.cli.path(&format!("disk-{node}")), cluster.data(node));
    let disks: Vec<_> = (1..=6).map(new_disk).collect();
    for node in 1..=6 {
        cluster.configure(&format!("node-{node}/node.toml"), "reserve = \"8MiB\"");
        cluster.cli.run(&format!("node init --config cluster/node-{node}/node.toml")).ok();
        cluster.start_server(node);
    }
    let new_writer = |number| Writer {
        name: format!("name {number}"),
        next_write: 1000 * number,
        possible: vec![None],
    };
    let mut writers: Vec<_> = (0..WRITERS).map(new_writer).collect();

    for _ in 0..setting("STAIRCASE_ROUNDS", 5) {
        let dealer = Dealer::new(cluster.client());
        let acknowledged = AtomicU64::new(0);
        let is_cut = AtomicBool::new(false);
        let load = join_all(writers.iter_mut().map(async |writer| {
            while !is_cut.load(Ordering::Relaxed) {
                acknowledged.fetch_add(writer.write(&dealer).await.into(), Ordering::Relaxed);
            }
        }));
        let cut = async {
            let enough = async || acknowledged.load(Ordering::Relaxed) >= WRITES_BEFORE_EACH_CUT;
            eventually("writes are acknowledged", enough).await;
            cut_power(&disks);
            is_cut.store(true, Ordering::Relaxed);
        };
        tokio::join!(load, cut);

        for (node, disk) in (1..).zip(&disks) {
            cluster.stop(node, Signal::KILL);
            disk.remount();
            cluster.start_server(node);
        }
        let dealer = Dealer::new(cluster.client());
        for writer in &writers {
            writer.check(&dealer).await;
        }
    }
}

/// During a long upload into sled the node syncs nothing, while sled both appends segments to its
/// file and reuses those whose pages it has rewritten.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount file systems"]
async fn cutting_the_power_while_sled_reuses_segments_does_not_damage_the_database() {
    let mut cluster = Processes::init(crate::staircase());
    cluster.configure("node-1/node.toml", "inline_limit = \"unlimited\"");
    let kept = Dealt::new("kept", 1, 0, b"secret");
    let piece = v1::StageRequest { steps: vec![random_bytes(1, 256 << 10); 3], finish: None };

    for round in 0..setting("STAIRCASE_ROUNDS", 8) {
        let disk = [Disk::new(cluster.cli.path("disk"), cluster.data(1))];
        cluster.cli.run("node init --config cluster/node-1/node.toml").ok();
        cluster.start_server(1);
        let mut node = cluster.node(1);
        node.stage(tokio_stream::iter([kept.shares[0].clone()])).await.unwrap();
        node.commit(kept.commit_request(false)).await.unwrap();

        let endless = tokio_stream::iter(std::iter::repeat(piece.clone()));
        let upload = tokio::spawn(async move { node.stage(endless).await });
        let log = cluster.data(1).join("db/db");
        let has_grown = async || log.metadata().unwrap().len() > (8 + round % 8) << 20;
        eventually("the log grows", has_grown).await;
        cut_power(&disk);
        cluster.stop(1, Signal::KILL);
        upload.await.unwrap().unwrap_err();

        disk[0].remount();
        cluster.start_server(1);
        assert!(!cluster.log(1).contains("damaged"), "{}", cluster.log(1));
        let state = cluster.node(1).stat(v1::StatRequest { name: "kept".into() }).await.unwrap();
        assert_eq!(state.into_inner().committed.unwrap().manifest.as_ref(), Some(&kept.manifest));
        cluster.stop(1, Signal::KILL);
        fs::remove_file(&disk[0].image).unwrap();
    }
}

/// If it did not, the tests above could not fail.
#[test]
#[ignore = "needs root, to mount file systems"]
fn a_power_cut_loses_what_was_not_synced() {
    let folder = tempfile::tempdir().unwrap();
    let mounted = folder.path().join("mounted");
    fs::create_dir(&mounted).unwrap();
    let disk = [Disk::new(folder.path().join("image"), mounted.clone())];
    fs::write(mounted.join("synced"), "kept").unwrap();
    File::open(mounted.join("synced")).unwrap().sync_all().unwrap();
    fs::write(mounted.join("unsynced"), "lost").unwrap();

    cut_power(&disk);
    disk[0].remount();
    assert_eq!(fs::read(mounted.join("synced")).unwrap(), b"kept");
    assert_ne!(fs::read(mounted.join("unsynced")).unwrap_or_default(), b"lost");
}
