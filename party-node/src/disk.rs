//! The one seam between a node and its disk.
//!
//! The seam is low: it has reads, writes and syncs, and knows nothing of records or versions. What
//! to sync and in which order is decided above it, in the store, so that the simulator tests those
//! decisions on a disk that loses whatever was not synced.

use std::io;
use std::ops::{Bound, Deref};

use crate::error::Error;

/// A node's storage: a database, a folder of share files, a key file and a mark file.
///
/// Every method may block. A write can be read back at once, but a crash may undo it until the
/// sync that covers it has returned.
pub trait Disk: Send + Sync + 'static {
    /// Looks a key up in the database.
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Stored>, Error>;

    /// Sets a key's value. Writes to the database reach the disk in order, across all its tables:
    /// a crash that keeps one keeps all earlier ones.
    fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error>;

    /// Removes a key, if it is there. The bytes of its value may stay on the disk for ever.
    fn remove(&self, table: Table, key: &[u8]) -> Result<(), Error>;

    /// The entries in a short range, by key. The table may be changed during the scan.
    fn scan(&self, table: Table, keys: KeyRange) -> Entries<'_>;

    /// Like [`scan`](Self::scan), for many keys: slower, but in bounded memory.
    fn walk(&self, table: Table, keys: KeyRange) -> Entries<'_>;

    /// Makes every earlier write to the database durable.
    fn sync_database(&self) -> Result<(), Error>;

    /// Writes to a share file. A write at offset 0 creates the file, which must not exist yet.
    fn write_share_file(&self, file: ShareFile, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Opens a share file for reading.
    fn open_share_file(&self, file: ShareFile) -> io::Result<Box<dyn OpenShareFile>>;

    /// The length of a share file. Fails with [`io::ErrorKind::NotFound`] if there is none.
    fn share_file_len(&self, file: ShareFile) -> io::Result<u64>;

    /// Makes the contents of a share file durable, but not the fact that it exists.
    fn sync_share_file(&self, file: ShareFile) -> io::Result<()>;

    /// Cuts a share file down to `len`, as a step towards removing it. Fails, and cuts nothing, if
    /// the file has another name too, as in a backup that is made of hard links.
    fn shorten_share_file(&self, file: ShareFile, len: u64) -> io::Result<()>;

    /// Removes a share file, if it is there.
    fn remove_share_file(&self, file: ShareFile) -> io::Result<()>;

    /// Calls `visit` with every share file, in any order.
    fn list_share_files(&self, visit: &mut dyn FnMut(ShareFile)) -> io::Result<()>;

    /// Makes the creation and removal of share files durable.
    fn sync_share_folder(&self) -> io::Result<()>;

    /// The length of the key file.
    fn key_file_len(&self) -> io::Result<u64>;

    /// Reads from the key file. Returns how many bytes it read: all, unless the file ends first.
    fn read_key_file(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize>;

    /// Overwrites bytes of the key file in place, or extends it. A crash never tears a write that
    /// lies within one sector.
    fn write_key_file(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes every earlier write to the key file durable.
    fn sync_key_file(&self) -> io::Result<()>;

    /// The contents of the mark file.
    fn read_mark(&self) -> io::Result<Vec<u8>>;

    /// Replaces the contents of the mark file, which is never synced.
    fn write_mark(&self, bytes: &[u8]) -> io::Result<()>;

    /// The file system that all of this is on.
    fn volume(&self) -> &dyn Volume;
}

/// The room on a disk. It stands apart because room must be made before the database can open.
pub trait Volume {
    /// How many bytes are free.
    fn free_bytes(&self) -> io::Result<u64>;

    /// How many more files can be made. [`u64::MAX`] if the file system has no such limit.
    fn free_inodes(&self) -> io::Result<u64>;

    /// Sets `len` bytes aside as ballast, unless that has been done or tried already.
    fn hold_ballast(&self, len: u64) -> io::Result<()>;

    /// Frees the ballast. Fails if there is none.
    fn release_ballast(&self) -> io::Result<()>;
}

/// A share file that is open for reading.
pub trait OpenShareFile: Send {
    /// Fills `bytes`. Fails with [`io::ErrorKind::UnexpectedEof`] if the file ends first.
    fn read_exact_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
}

/// What is left of a database that is damaged.
pub(crate) trait Remains {
    /// Calls `visit` with every entry that can be made out, oldest first. That includes entries that
    /// were replaced or removed long ago, and nothing says which those are.
    fn for_each(&self, visit: &mut dyn FnMut(Trace<'_>) -> Result<(), Error>) -> Result<(), Error>;
}

/// What may once have been an entry of some table.
pub(crate) struct Trace<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    /// Whether the database's own checksum vouches for the value.
    pub(crate) is_intact: bool,
}

/// A table of the database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// One record for each version of each name.
    Records,
    /// The blocks of small shares.
    Blocks,
    /// The counter floor, the membership, the mark, the scrubber's place and the checkpoints.
    Meta,
}

/// Names the file that holds one step of one share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShareFile {
    /// The share's id.
    pub share: u128,
    /// The step, from 0.
    pub step: usize,
}

/// The lower and upper bound of a scan.
pub type KeyRange = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// Keys with their values, in order of key.
pub type Entries<'a> = Box<dyn DoubleEndedIterator<Item = Result<(Stored, Stored), Error>> + 'a>;

/// A key or a value of the database. It shares the database's own buffer, so it is cheap to clone.
#[derive(Clone)]
pub struct Stored(pub(crate) sled::IVec);

impl From<&[u8]> for Stored {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Stored {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
