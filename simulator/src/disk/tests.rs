//! The simulator proves something only if its disk behaves like the real one. So the first tests
//! here run on both, and the rest pin down what a crash may keep.

use std::collections::BTreeSet;
use std::io::ErrorKind::{AlreadyExists, NotFound, UnexpectedEof};
use std::num::NonZeroU8;
use std::ops::Bound::{Excluded, Included, Unbounded};

use rand::SeedableRng;
use rand::rngs::StdRng;
use staircase_party_node::simulation::{Disk, ShareFile, Stored, Table, open_real_disk};
use staircase_party_node::{Address, Error, Node, NodeConfig, Security};

use super::MemoryDisk;

const FILE: ShareFile = ShareFile { share: 7, step: 0 };

/// Runs `test` on a blank disk of each kind.
fn on_both_disks(test: impl Fn(&dyn Disk)) {
    let folder = tempfile::tempdir().unwrap();
    let cluster = "test".to_owned().try_into().unwrap();
    let data = folder.path().join("data");
    let config =
        NodeConfig::new(cluster, NonZeroU8::MIN, Address::loopback(0), data, Security::Plaintext);
    Node::init(&config).unwrap();
    test(&*open_real_disk(&config).unwrap());
    test(&*MemoryDisk::blank().mount());
}

/// Each byte of `keys` becomes a key.
fn put_keys(disk: &dyn Disk, table: Table, keys: &str) {
    for key in keys.bytes() {
        disk.put(table, &[key], b"value").unwrap();
    }
}

/// The keys, end to end.
fn keys_of(entries: impl Iterator<Item = Result<(Stored, Stored), Error>>) -> String {
    entries.map(|entry| char::from(entry.unwrap().0[0])).collect()
}

fn all_keys(disk: &dyn Disk, table: Table) -> String {
    keys_of(disk.scan(table, (Unbounded, Unbounded)))
}

fn share_files(disk: &dyn Disk) -> BTreeSet<ShareFile> {
    let mut files = BTreeSet::new();
    disk.list_share_files(&mut |file| assert!(files.insert(file))).unwrap();
    files
}

fn key_file(disk: &dyn Disk) -> Vec<u8> {
    let mut bytes = vec![0; disk.key_file_len().unwrap() as usize];
    assert_eq!(disk.read_key_file(0, &mut bytes).unwrap(), bytes.len());
    bytes
}

/// All that `look` finds on `disk` after a crash, over many seeds.
fn after_crashes<T: Ord>(disk: &MemoryDisk, look: impl Fn(&dyn Disk) -> T) -> Vec<T> {
    let mut outcomes = BTreeSet::new();
    for seed in 0..100 {
        let copy = disk.backup();
        copy.crash(&mut StdRng::seed_from_u64(seed));
        outcomes.insert(look(&*copy.mount()));
    }
    outcomes.into_iter().collect()
}

#[test]
fn each_table_keeps_the_last_value_of_a_key() {
    on_both_disks(|disk| {
        disk.put(Table::Records, b"key", b"old").unwrap();
        disk.put(Table::Records, b"key", b"new").unwrap();
        disk.remove(Table::Meta, b"key").unwrap();
        assert_eq!(disk.get(Table::Records, b"key").unwrap().as_deref(), Some(&b"new"[..]));
        assert!(disk.get(Table::Blocks, b"key").unwrap().is_none());

        disk.sync_database().unwrap();
        disk.remove(Table::Records, b"key").unwrap();
        assert!(disk.get(Table::Records, b"key").unwrap().is_none());
    });
}

#[test]
fn a_scan_keeps_to_its_bounds_in_either_direction() {
    let key = |key: &str| key.as_bytes().to_vec();
    let cases = [
        (Unbounded, Unbounded, "abcd"),
        (Included(key("b")), Excluded(key("d")), "bc"),
        (Excluded(key("a")), Included(key("d")), "bcd"),
        (Included(key("b")), Excluded(key("b")), ""),
        (Included(key("c")), Excluded(key("b")), ""),
    ];
    on_both_disks(|disk| {
        put_keys(disk, Table::Records, "cadb");
        for (start, end, expected) in cases.clone() {
            let keys = (start, end);
            let reversed: String = expected.chars().rev().collect();
            assert_eq!(keys_of(disk.scan(Table::Records, keys.clone())), expected);
            assert_eq!(keys_of(disk.walk(Table::Records, keys.clone())), expected);
            assert_eq!(keys_of(disk.scan(Table::Records, keys).rev()), reversed);
        }
    });
}

#[test]
fn a_scan_can_remove_what_it_finds() {
    on_both_disks(|disk| {
        put_keys(disk, Table::Blocks, "abc");
        for entry in disk.scan(Table::Blocks, (Unbounded, Unbounded)) {
            let (key, _) = entry.unwrap();
            disk.remove(Table::Blocks, &key).unwrap();
        }
        assert_eq!(all_keys(disk, Table::Blocks), "");
    });
}

#[test]
fn a_share_file_is_created_once_and_can_be_read_after_its_removal() {
    on_both_disks(|disk| {
        assert_eq!(disk.write_share_file(FILE, 3, b"def").unwrap_err().kind(), NotFound);
        assert_eq!(disk.sync_share_file(FILE).unwrap_err().kind(), NotFound);
        disk.write_share_file(FILE, 0, b"abc").unwrap();
        assert_eq!(disk.write_share_file(FILE, 0, b"xyz").unwrap_err().kind(), AlreadyExists);
        disk.write_share_file(FILE, 3, b"def").unwrap();
        disk.sync_share_file(FILE).unwrap();
        disk.sync_share_folder().unwrap();
        assert_eq!(share_files(disk), [FILE].into());
        assert_eq!(disk.share_file_len(FILE).unwrap(), 6);

        let open = disk.open_share_file(FILE).unwrap();
        disk.remove_share_file(FILE).unwrap();
        disk.remove_share_file(FILE).unwrap();
        assert!(share_files(disk).is_empty());
        assert_eq!(disk.share_file_len(FILE).unwrap_err().kind(), NotFound);
        assert_eq!(disk.open_share_file(FILE).err().unwrap().kind(), NotFound);

        let mut bytes = [0; 4];
        open.read_exact_at(2, &mut bytes).unwrap();
        assert_eq!(&bytes, b"cdef");
        assert_eq!(open.read_exact_at(3, &mut bytes).unwrap_err().kind(), UnexpectedEof);
    });
}

#[test]
fn a_share_file_is_shortened_from_its_end() {
    on_both_disks(|disk| {
        assert_eq!(disk.shorten_share_file(FILE, 0).unwrap_err().kind(), NotFound);
        disk.write_share_file(FILE, 0, b"abc").unwrap();
        disk.shorten_share_file(FILE, 2).unwrap();
        assert_eq!(disk.share_file_len(FILE).unwrap(), 2);
        let mut bytes = [0; 2];
        disk.open_share_file(FILE).unwrap().read_exact_at(0, &mut bytes).unwrap();
        assert_eq!(&bytes, b"ab");
    });
}

#[test]
fn the_key_file_is_overwritten_in_place() {
    on_both_disks(|disk| {
        assert_eq!(key_file(disk), b"");
        disk.write_key_file(2, b"abc").unwrap();
        disk.write_key_file(4, b"XY").unwrap();
        disk.sync_key_file().unwrap();
        assert_eq!(key_file(disk), b"\0\0abXY");
        assert_eq!(disk.read_key_file(4, &mut [0; 8]).unwrap(), 2);
        assert_eq!(disk.read_key_file(9, &mut [0; 8]).unwrap(), 0);
    });
}

#[test]
fn the_mark_is_missing_until_it_is_written() {
    on_both_disks(|disk| {
        assert_eq!(disk.read_mark().unwrap_err().kind(), NotFound);
        disk.write_mark(&[1; 8]).unwrap();
        disk.write_mark(&[2; 8]).unwrap();
        assert_eq!(disk.read_mark().unwrap(), [2; 8]);
    });
}

#[test]
fn a_crash_keeps_a_prefix_of_the_writes_to_all_tables() {
    let disk = MemoryDisk::blank();
    let mount = disk.mount();
    put_keys(&*mount, Table::Records, "a");
    mount.sync_database().unwrap();
    put_keys(&*mount, Table::Meta, "c");
    put_keys(&*mount, Table::Records, "b");

    let look = |disk: &dyn Disk| all_keys(disk, Table::Records) + &all_keys(disk, Table::Meta);
    assert_eq!(look(&*disk.synced()), "a");
    assert_eq!(after_crashes(&disk, look), ["a", "abc", "ac"]);
}

#[test]
fn a_crash_keeps_any_subset_of_the_writes_to_a_file() {
    let disk = MemoryDisk::blank();
    let mount = disk.mount();
    mount.write_key_file(0, b"ab").unwrap();
    mount.sync_key_file().unwrap();
    mount.write_key_file(0, b"A").unwrap();
    mount.write_key_file(1, b"B").unwrap();
    assert_eq!(after_crashes(&disk, key_file), [b"AB", b"Ab", b"aB", b"ab"]);
}

#[test]
fn a_file_is_sure_to_exist_or_be_gone_only_once_its_folder_is_synced() {
    let disk = MemoryDisk::blank();
    let mount = disk.mount();
    let file_counts = || after_crashes(&disk, |disk| share_files(disk).len());
    mount.write_share_file(FILE, 0, b"abc").unwrap();
    mount.sync_share_file(FILE).unwrap();
    assert_eq!(file_counts(), [0, 1]);
    mount.sync_share_folder().unwrap();
    assert_eq!(file_counts(), [1]);
    mount.remove_share_file(FILE).unwrap();
    assert_eq!(file_counts(), [0, 1]);
    mount.sync_share_folder().unwrap();
    assert_eq!(file_counts(), [0]);
}

#[test]
fn a_disk_that_has_failed_works_again_only_through_a_new_mount() {
    let disk = MemoryDisk::blank();
    let mount = disk.mount();
    disk.fail_after(1);
    mount.write_key_file(0, b"a").unwrap();
    assert!(!disk.has_failed());
    assert!(mount.sync_key_file().is_err());
    assert!(disk.has_failed());
    assert!(mount.key_file_len().is_err());

    disk.crash(&mut StdRng::seed_from_u64(0));
    assert!(mount.sync_key_file().is_err());
    disk.mount().sync_key_file().unwrap();
}

#[test]
fn only_a_synced_overwrite_erases_and_the_database_never_does() {
    let disk = MemoryDisk::blank();
    let mount = disk.mount();
    mount.write_key_file(3, b"secret").unwrap();
    mount.write_key_file(3, &[0; 6]).unwrap();
    assert!(disk.may_hold(b"secret"));
    mount.sync_key_file().unwrap();
    assert!(!disk.may_hold(b"secret"));

    mount.put(Table::Blocks, b"key", b"a secret").unwrap();
    mount.remove(Table::Blocks, b"key").unwrap();
    mount.sync_database().unwrap();
    assert!(disk.may_hold(b"secret"));
}
