//! The database, which is sled, and the ways around sled's faults.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::ops::Bound::Unbounded;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::disk::{Entries, KeyRange, Stored, Table};
use crate::error::Error;

/// sled's real use of memory runs to several times this.
const CACHE_BYTES: u64 = 8 << 20;

/// sled's threads can hold its file lock for a moment after it is dropped.
const REOPEN_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Sled {
    db: sled::Db,
    records: sled::Tree,
    blocks: sled::Tree,
    meta: sled::Tree,
    /// sled's main file, which we open a second time in order to sync it.
    log: File,
    /// The folder where sled puts each very large page in a file of its own, a blob.
    blobs: PathBuf,
    /// Each blob that has been synced, with the length that it had then.
    synced_blobs: Mutex<HashSet<(PathBuf, u64)>>,
}

impl Sled {
    /// Opens or creates the database. All that can be read from it afterwards is durable.
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let db = open_when_unlocked(path)?;
        let sled = Self {
            records: db.open_tree("records").map_err(from_sled)?,
            blocks: db.open_tree("blocks").map_err(from_sled)?,
            meta: db.open_tree("meta").map_err(from_sled)?,
            db,
            log: File::open(path.join("db"))?,
            blobs: path.join("blobs"),
            synced_blobs: Mutex::default(),
        };
        for file in [path.join("db"), sled.blobs.clone()] {
            if let Err(error) = write_synchronously(&file) {
                tracing::info!(?file, %error, "the file system cannot make sled's writes synchronous");
            }
        }
        // A killed process leaves writes that are readable but not durable, and the node is about
        // to vouch for them.
        sled.sync()?;
        File::open(path.join("conf"))?.sync_all()?;
        File::open(path)?.sync_all()?;
        Ok(sled)
    }

    fn tree(&self, table: Table) -> &sled::Tree {
        match table {
            Table::Records => &self.records,
            Table::Blocks => &self.blocks,
            Table::Meta => &self.meta,
        }
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Stored>, Error> {
        let value = self.tree(table).get(key).map_err(from_sled)?;
        Ok(value.map(Stored))
    }

    pub(super) fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.tree(table).insert(key, value).map_err(from_sled)?;
        Ok(())
    }

    pub(super) fn remove(&self, table: Table, key: &[u8]) -> Result<(), Error> {
        self.tree(table).remove(key).map_err(from_sled)?;
        Ok(())
    }

    pub(super) fn scan(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        Box::new(self.tree(table).range(keys).map(|entry| {
            let (key, value) = entry.map_err(from_sled)?;
            Ok((Stored(key), Stored(value)))
        }))
    }

    pub(super) fn walk(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        let tree = self.tree(table);
        Box::new(tree.range(keys).map(|entry| {
            let (key, value) = entry.map_err(from_sled)?;
            // sled evicts pages only after 64 look-ups in one of its 256 shards. A scan makes one
            // look-up a page, so on its own it would keep 16,000 pages loaded.
            tree.contains_key(&key).map_err(from_sled)?;
            Ok((Stored(key), Stored(value)))
        }))
    }

    /// Durably copies everything.
    pub(crate) fn copy_to(&self, other: &Self) -> Result<(), Error> {
        for table in [Table::Records, Table::Blocks, Table::Meta] {
            for entry in self.walk(table, (Unbounded, Unbounded)) {
                let (key, value) = entry?;
                other.put(table, &key, &value)?;
            }
        }
        other.sync()
    }

    pub(super) fn sync(&self) -> Result<(), Error> {
        // On Linux sled's flush is `sync_file_range`, which reaches neither the file's metadata nor
        // the drive's cache. Not every file system makes its writes synchronous, so we sync its
        // files ourselves.
        self.db.flush().map_err(from_sled)?;
        self.sync_blobs()?;
        Ok(self.log.sync_data()?)
    }

    /// sled never syncs its blobs. Our values are small enough that there are usually none.
    fn sync_blobs(&self) -> io::Result<()> {
        let mut synced = self.synced_blobs.lock();
        let synced_before = std::mem::take(&mut *synced);
        for entry in fs::read_dir(&self.blobs)? {
            match sync_blob(entry?.path(), &synced_before) {
                Ok(blob) => {
                    synced.insert(blob);
                }
                // sled has removed it meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        let has_new_blobs = !synced.is_subset(&synced_before);
        if has_new_blobs {
            File::open(&self.blobs)?.sync_all()?;
        }
        Ok(())
    }
}

/// Makes each write to a file, or to the new files of a folder, durable before it returns. This is
/// `chattr +S`, and stays with the file.
///
/// sled takes `sync_file_range` for a sync. Once it has "synced" the pages that replace those of an
/// old segment, it overwrites that segment or cuts it off, and its next real sync may be half a
/// second away. A power cut in between can keep the overwrite and lose the replacement, and with it
/// records that were acknowledged long ago. Our own syncs cannot come in between, and sled has no
/// setting for how it opens its file.
#[cfg(target_os = "linux")]
fn write_synchronously(path: &Path) -> io::Result<()> {
    use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
    let file = File::open(path)?;
    let flags = ioctl_getflags(&file)?;
    if !flags.contains(IFlags::SYNC) {
        ioctl_setflags(&file, flags | IFlags::SYNC)?;
        file.sync_all()?;
    }
    Ok(())
}

/// Elsewhere sled follows each write with a real sync.
#[cfg(not(target_os = "linux"))]
fn write_synchronously(_: &Path) -> io::Result<()> {
    Ok(())
}

/// Syncs a blob unless that was done already. Returns its path and length.
fn sync_blob(path: PathBuf, synced: &HashSet<(PathBuf, u64)>) -> io::Result<(PathBuf, u64)> {
    // A blob that was still being written at the last sync is longer now.
    let len = fs::metadata(&path)?.len();
    let blob = (path, len);
    if !synced.contains(&blob) {
        File::open(&blob.0)?.sync_data()?;
    }
    Ok(blob)
}

fn open_when_unlocked(path: &Path) -> Result<sled::Db, Error> {
    let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
    let started = Instant::now();
    loop {
        let opened = unless_it_panics(|| config.open())?;
        let is_locked = match &opened {
            Err(sled::Error::Io(error)) => error.to_string().contains("acquire lock"),
            _ => false,
        };
        if !is_locked || started.elapsed() >= REOPEN_WAIT {
            return opened.map_err(from_sled);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn from_sled(error: sled::Error) -> Error {
    match error {
        sled::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Error::Damaged("database")
        }
        sled::Error::Io(error) => error.into(),
        sled::Error::Corruption { .. } => Error::Damaged("database"),
        // Our settings never change, so sled can object only to what it has read.
        other => {
            tracing::warn!(error = %other, "sled cannot use its files");
            Error::Damaged("database")
        }
    }
}

/// sled asserts much of what it reads, so a page that is missing can make it panic.
fn unless_it_panics<T>(call: impl FnOnce() -> T) -> Result<T, Error> {
    panic::catch_unwind(AssertUnwindSafe(call)).map_err(|_| Error::Damaged("database"))
}
