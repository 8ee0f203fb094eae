//! What a delete or a truncation does before it returns. No chores run here, so nothing is a race.

use std::num::NonZeroU8;
use std::ops::Bound::Unbounded;
use std::sync::Arc;

use bytes::Bytes;
use staircase_net::host;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::{Address, Security, v1};

use super::blocks::framed_len;
use super::{Committer, Store};
use crate::config::{InlineLimit, NodeConfig};
use crate::disk::Table;
use crate::folder::{self, DataFolder, LockedFolder, Origin};

const PROOF: &[u8] = &[7; 32];
const STEP_LEN: u64 = 400_000;
const AT_ONCE: u64 = 64 << 10;

fn open(config: &NodeConfig) -> Arc<Store> {
    let disk = DataFolder::open(LockedFolder::open(config).unwrap()).unwrap();
    Arc::new(Store::open(config.clone(), Arc::new(disk), host::system()).unwrap())
}

fn manifest(counter: u64, content: Option<v1::Content>) -> CheckedManifest {
    let manifest = v1::Manifest {
        name: "name".into(),
        version: Some(v1::Version { counter, ..Default::default() }),
        content,
        proof_hash: v1::Manifest::hash_of_proof(PROOF),
        ..Default::default()
    };
    CheckedManifest::new(Some(manifest)).unwrap()
}

fn put(store: &Arc<Store>) -> CheckedManifest {
    let content = v1::Content {
        scheme: Some(v1::Scheme { n: 6, k: 2, z: 2, steps: vec![6, 4] }),
        nodes: (1..=6).collect(),
        key_hash: vec![1; 32].into(),
        ..Default::default()
    };
    let object = manifest(1, Some(content));
    let mut writer = store.writer();
    writer.append(&vec![Bytes::from(vec![1; STEP_LEN as usize]); 2]).unwrap();
    let finish = v1::StageFinish {
        manifest: Some(object.as_message().clone()),
        step_lengths: vec![STEP_LEN; 2],
        key_shares: vec![Bytes::from(vec![9; 32]); 2],
        ..Default::default()
    };
    store.stage(writer, finish, None).unwrap();
    store.commit(&object, PROOF, Committer::Author).unwrap();
    object
}

/// The bytes of shares in either medium.
fn stored(store: &Store) -> u64 {
    let blocks = store.disk.scan(Table::Blocks, (Unbounded, Unbounded));
    let mut total = blocks.map(|entry| entry.unwrap().1.len() as u64).sum();
    let mut add = |file| total += store.disk.share_file_len(file).unwrap();
    store.disk.list_share_files(&mut add).unwrap();
    total
}

fn key_shares(config: &NodeConfig) -> usize {
    let keys = std::fs::read(config.data.join("keys")).unwrap();
    keys.chunks(64).filter(|slot| slot.starts_with(&[9; 32])).count()
}

#[test]
fn key_shares_go_at_once_and_large_steps_later_piece_by_piece_even_across_a_restart() {
    for inline_limit in [InlineLimit::default(), InlineLimit::UNLIMITED] {
        let dir = tempfile::tempdir().unwrap();
        let cluster = "test".to_owned().try_into().unwrap();
        let listen = Address::loopback(0);
        let data = dir.path().join("data");
        let config = NodeConfig::new(cluster, NonZeroU8::MIN, listen, data, Security::Plaintext);
        let config = NodeConfig { inline_limit, free_at_once: AT_ONCE, ..config };
        folder::create_blank(&config, Origin::Founding).unwrap();
        let store = open(&config);
        let object = put(&store);

        store.truncate(object.name(), object.version(), 6).unwrap();
        assert_eq!(key_shares(&config), 1);
        store.commit(&manifest(2, None), PROOF, Committer::Writer).unwrap();
        assert_eq!(key_shares(&config), 0);
        assert!(stored(&store) >= 2 * (framed_len(STEP_LEN) - AT_ONCE));

        assert!(store.free_some().unwrap());
        drop(store);
        let store = open(&config);
        let mut left = stored(&store);
        assert!(left > STEP_LEN);
        while store.free_some().unwrap() {
            let freed = left - stored(&store);
            assert!((1..=AT_ONCE).contains(&freed), "{freed}");
            left -= freed;
        }
        assert_eq!(left, 0);
    }
}
