//! sled. No other file knows which database this is.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::ops::{Deref, Range, RangeBounds};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::group_sync::{GroupSync, Ticket};
use crate::Error;

/// sled's real use of memory runs to several times this.
const CACHE_BYTES: u64 = 8 << 20;

/// sled's threads can hold its file lock for a moment after it is dropped.
const REOPEN_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum Table {
    Records,
    Blocks,
    /// The counter floor, and the scrubber's place.
    Meta,
}

pub(super) struct Db {
    db: sled::Db,
    records: sled::Tree,
    blocks: sled::Tree,
    meta: sled::Tree,
    log: File,
    blobs: PathBuf,
    synced_blobs: Mutex<HashSet<(PathBuf, u64)>>,
    group: GroupSync,
}

/// A stored key or value.
pub(super) struct Stored(sled::IVec);

impl Deref for Stored {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

fn failed(error: sled::Error) -> Error {
    match error {
        sled::Error::Io(error) => error.into(),
        sled::Error::Corruption { .. } => Error::Damaged("database"),
        other => Error::Disk(io::Error::other(other)),
    }
}

impl Db {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let started = Instant::now();
        let db = loop {
            match config.open() {
                Err(sled::Error::Io(error))
                    if error.to_string().contains("acquire lock")
                        && started.elapsed() < REOPEN_WAIT =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                other => break other.map_err(failed)?,
            }
        };
        let db = Self {
            records: db.open_tree("records").map_err(failed)?,
            blocks: db.open_tree("blocks").map_err(failed)?,
            meta: db.open_tree("meta").map_err(failed)?,
            db,
            log: File::open(path.join("db"))?,
            blobs: path.join("blobs"),
            synced_blobs: Mutex::default(),
            group: GroupSync::default(),
        };
        // A killed process leaves writes that are readable but not durable; we may vouch for them.
        db.sync_all()?;
        File::open(path.join("conf"))?.sync_all()?;
        File::open(path)?.sync_all()?;
        Ok(db)
    }

    fn tree(&self, table: Table) -> &sled::Tree {
        match table {
            Table::Records => &self.records,
            Table::Blocks => &self.blocks,
            Table::Meta => &self.meta,
        }
    }

    pub(super) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Stored>, Error> {
        Ok(self.tree(table).get(key).map_err(failed)?.map(Stored))
    }

    pub(super) fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<Ticket, Error> {
        self.tree(table).insert(key, value).map_err(failed)?;
        Ok(self.group.ticket())
    }

    pub(super) fn remove(&self, table: Table, key: &[u8]) -> Result<Ticket, Error> {
        self.tree(table).remove(key).map_err(failed)?;
        Ok(self.group.ticket())
    }

    pub(super) fn scan(
        &self,
        table: Table,
        keys: Range<Vec<u8>>,
    ) -> impl DoubleEndedIterator<Item = Result<(Stored, Stored), Error>> + use<> {
        let entries = self.tree(table).range(keys);
        entries.map(|entry| entry.map(|(key, value)| (Stored(key), Stored(value))).map_err(failed))
    }

    /// Like [`scan`](Self::scan), for many keys and in bounded memory.
    ///
    /// sled evicts pages only after 64 look-ups in one of its 256 shards, and a scan makes one
    /// look-up a page, so on its own it would keep 16,000 pages loaded. This makes one an entry.
    pub(super) fn walk(
        &self,
        table: Table,
        keys: impl RangeBounds<Vec<u8>>,
    ) -> impl DoubleEndedIterator<Item = Result<(Stored, Stored), Error>> {
        let tree = self.tree(table);
        tree.range(keys).map(|entry| {
            let (key, value) = entry.map_err(failed)?;
            tree.contains_key(&key).map_err(failed)?;
            Ok((Stored(key), Stored(value)))
        })
    }

    /// Durably copies everything.
    pub(super) fn copy_to(&self, other: &Self) -> Result<(), Error> {
        for table in [Table::Records, Table::Blocks, Table::Meta] {
            for entry in self.walk(table, ..) {
                let (key, value) = entry?;
                other.put(table, &key, &value)?;
            }
        }
        other.sync_all()
    }

    pub(super) fn is_synced(&self, ticket: Ticket) -> bool {
        self.group.is_synced(ticket)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.group.has_failed()
    }

    /// Makes every write so far durable.
    pub(super) fn sync_all(&self) -> Result<(), Error> {
        self.sync(self.group.ticket())
    }

    /// Makes the ticket's write, and all before it, durable.
    pub(super) fn sync(&self, ticket: Ticket) -> Result<(), Error> {
        // On Linux sled's flush is `sync_file_range`, which reaches neither the file's metadata nor
        // the drive's cache.
        self.group.sync(ticket, || {
            self.db.flush().map_err(failed)?;
            self.sync_blobs()?;
            Ok(self.log.sync_data()?)
        })
    }

    /// sled puts a very large page in a file of its own, and never syncs it. Our values are small
    /// enough that there are usually none.
    fn sync_blobs(&self) -> io::Result<()> {
        let mut synced = self.synced_blobs.lock();
        let before = std::mem::take(&mut *synced);
        for entry in fs::read_dir(&self.blobs)? {
            let path = entry?.path();
            // A blob that was still being written at the last sync is longer now.
            let blob = fs::metadata(&path).map(|metadata| (path, metadata.len()));
            let done = blob.and_then(|blob| {
                if !before.contains(&blob) {
                    File::open(&blob.0)?.sync_data()?;
                }
                Ok(synced.insert(blob))
            });
            match done {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        if synced.is_subset(&before) { Ok(()) } else { File::open(&self.blobs)?.sync_all() }
    }
}
