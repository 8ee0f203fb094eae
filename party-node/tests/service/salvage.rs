//! Rot in sled's real files, and what a salvage makes of it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use staircase_party_node::{Error, InlineLimit, Node};
use staircase_proto::v1;

use crate::damage::damage;
use crate::harness::{SMALL, Share, TestNode, eventually, files_under};

const IN_FILES: [usize; 3] = [50_000, 10_000, 10_000];
const IN_SLED: [usize; 3] = [40_000, 10_000, 10_000];
const SEGMENT_LEN: usize = 512 << 10;

fn log(node: &TestNode) -> PathBuf {
    node.config.data.join("db/db")
}

fn flip(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1 << (at % 8);
    fs::write(file, bytes).unwrap();
}

/// Where the log has `name` in a manifest, oldest first.
fn copies(node: &TestNode, name: &str) -> Vec<usize> {
    let log = fs::read(log(node)).unwrap();
    (0..log.len()).filter(|&at| log[at..].starts_with(name.as_bytes())).collect()
}

async fn refuses_to_start(node: &TestNode) -> bool {
    match Node::start(node.config.clone()).await {
        Ok(node) => node.stop(Duration::ZERO).await,
        Err(Error::DamagedDatabase(_)) => return true,
        Err(other) => panic!("{other}"),
    }
    false
}

#[tokio::test]
async fn what_was_erased_or_replaced_does_not_return_when_its_last_record_is_lost() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let record = v1::ClusterRecord { n: 6, k: 2, z: 2, revision: 7, level: 2 };
    node.config.first_cluster_record = Some(record);
    node.restart().await;
    node.config.first_cluster_record = None;
    let deleted = node.store(Share::new("deleted", 1, IN_FILES)).await;
    node.store(Share::tombstone("deleted", 2)).await;
    let raised = node.store(Share::new("raised", 1, IN_FILES)).await;
    node.truncate(&raised, 6).await.unwrap();
    let old = node.store(Share::new("overwritten", 1, SMALL)).await;
    let new = node.store(Share::new("overwritten", 2, SMALL)).await;
    let abandoned = Share::new("abandoned", 1, SMALL);
    node.stage(&abandoned).await;
    node.abandon(&abandoned, true).await.unwrap();
    let uncommitted = node.store(Share::new("uncommitted", 1, IN_FILES)).await;
    assert!(matches!(Node::salvage(&node.config), Err(Error::Locked(_))));
    node.stop().await;

    // The first two copies of a name are its stage and its commit. Only those survive.
    for (name, spared) in [("deleted", 2), ("raised", 2), ("uncommitted", 1)] {
        copies(&node, name).into_iter().skip(spared).for_each(|at| flip(&log(&node), at));
    }
    let salvaged = Node::salvage(&node.config).unwrap();
    assert_eq!((salvaged.shares, salvaged.damaged), (3, 0));
    node.restart().await;

    for name in ["deleted", "abandoned"] {
        assert_eq!(node.counters(name).await, (None, vec![]));
    }
    assert_eq!(node.counters("uncommitted").await, (None, vec![1]));
    assert!(node.serves(&uncommitted, 3).await && node.serves(&new, 3).await);
    assert!(node.serves(&raised, 1).await);
    for gone in [&deleted, &old, &abandoned] {
        assert_eq!(node.keys_on_disk(gone), [false; 3]);
    }
    let status = node.client.status(v1::StatusRequest {}).await.unwrap().into_inner();
    assert_ne!(status.joining_id, 0);
    assert_eq!(status.cluster_record, Some(record));
}

/// A stopped node whose log has several segments, and a copy of its database.
struct Filled {
    node: TestNode,
    shares: Vec<Share>,
    saved: Vec<(PathBuf, Vec<u8>)>,
}

impl Filled {
    /// `has_snapshot` is whether sled has started on this log, and so does not replay all of it.
    async fn new(has_snapshot: bool) -> Self {
        let mut node = TestNode::start(InlineLimit::default()).await;
        let mut shares = Vec::new();
        for i in 0..24 {
            let lengths = if i % 2 == 0 { IN_FILES } else { IN_SLED };
            shares.push(node.store(Share::new(&format!("object {i:02}"), 1, lengths)).await);
        }
        // Records that are newer than the mark can be lost unnoticed.
        let mark = node.config.data.join("mark");
        let marked = fs::read(&mark).ok();
        node.store(Share::tombstone("moves the mark", 1)).await;
        eventually(async || fs::read(&mark).ok() > marked).await;
        if has_snapshot {
            node.restart().await;
        }
        node.stop().await;
        let files = files_under(&node.config.data).into_iter();
        let saved = files.map(|file| (file.clone(), fs::read(file).unwrap())).collect();
        Self { node, shares, saved }
    }

    fn restore(&self) {
        fs::remove_dir_all(self.node.config.data.join("db")).unwrap();
        fs::create_dir(self.node.config.data.join("db")).unwrap();
        for (file, bytes) in &self.saved {
            if fs::read(file).ok().as_ref() != Some(bytes) {
                fs::write(file, bytes).unwrap();
            }
        }
    }

    /// Salvages if the node asks for that. Returns whether it did, and how many shares were lost.
    async fn recover(&mut self) -> (bool, usize) {
        let refused = refuses_to_start(&self.node).await;
        if refused {
            Node::salvage(&self.node.config).unwrap();
        }
        self.node.restart().await;
        let (_, damaged) = damage(&mut self.node).await;
        let status = self.node.client.status(v1::StatusRequest {}).await.unwrap().into_inner();
        // If the newest records owned no share files, the node goes on without them, as joining.
        let lost_newest = !refused && status.joining_id != 0;
        let mut lost = 0;
        for share in &self.shares {
            if !self.node.serves(share, 3).await {
                // Only a block in sled can be lost, and the node must know that it is.
                let name = &share.manifest.name;
                assert!(damaged.contains(name) || lost_newest, "{name}");
                assert_eq!(share.steps[0].len(), IN_SLED[0]);
                lost += 1;
            }
        }
        self.node.stop().await;
        (refused, lost)
    }
}

#[tokio::test]
async fn rot_in_a_header_in_an_old_segment_or_in_the_snapshot_is_noticed_and_survived() {
    let mut filled = Filled::new(false).await;
    let log = log(&filled.node);
    assert!(fs::read(&log).unwrap().len() > 3 * SEGMENT_LEN);
    let record = copies(&filled.node, "object 02")[0];
    for at in [5, record] {
        filled.restore();
        flip(&log, at);
        assert_eq!(filled.recover().await, (true, 0), "at {at}");
    }

    let files = files_under(&filled.node.config.data.join("db"));
    let snapshot = files.iter().find(|file| file.to_str().unwrap().contains("/snap.")).unwrap();
    flip(snapshot, 3);
    assert_eq!(filled.recover().await, (true, 0));
}

/// `STAIRCASE_SEED` chooses other bits, and `STAIRCASE_ROUNDS` makes it longer.
#[tokio::test]
async fn a_flipped_bit_anywhere_in_the_log_costs_no_share_file() {
    let setting = |name| std::env::var(name).ok().map(|text: String| text.parse::<u64>().unwrap());
    let seed = setting("STAIRCASE_SEED").unwrap_or(1);
    println!("STAIRCASE_SEED={seed}");
    let mut rng = StdRng::seed_from_u64(seed);
    let mut filled = Filled::new(rng.random()).await;
    let log = log(&filled.node);
    let len = fs::read(&log).unwrap().len();
    for _ in 0..setting("STAIRCASE_ROUNDS").unwrap_or(2) {
        filled.restore();
        let at = rng.random_range(0..len);
        flip(&log, at);
        let (refused, lost) = filled.recover().await;
        println!("at {at} of {len}: refused {refused}, lost {lost}");
        // One page of sled can have blocks of two shares.
        assert!(lost <= 2);
    }
}
