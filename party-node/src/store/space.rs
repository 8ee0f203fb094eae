//! Keeping sled away from a full disk, where one failed write would stop it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::FallocateFlags;

use crate::Error;

/// Blocks held by an empty file, and given up when something else fills the disk. They are enough
/// to start, and to record the deletes that free more.
const BALLAST: u64 = 4 << 20;

/// With less than this free, sled is not written to at all.
const FLOOR: u64 = 256 << 10;

pub(super) struct Space {
    folder: PathBuf,
    reserve: u64,
    has_ballast: AtomicBool,
}

impl Space {
    pub(super) fn new(folder: &Path, reserve: u64) -> Self {
        Self { folder: folder.to_owned(), reserve, has_ballast: AtomicBool::new(false) }
    }

    pub(super) fn free(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.folder)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Refuses `len` bytes of a new share if they would eat into the reserve.
    pub(super) fn admit(&self, len: u64) -> Result<(), Error> {
        let needed = len.saturating_add(self.reserve.max(BALLAST));
        if self.free()? < needed { Err(Error::Full) } else { Ok(()) }
    }

    /// Call this before writing a record.
    pub(super) fn make_room(&self) -> Result<(), Error> {
        let (mut free, ballast) = (self.free()?, self.folder.join("ballast"));
        if free < BALLAST / 2 && fs::remove_file(&ballast).is_ok() {
            self.has_ballast.store(false, Ordering::Relaxed);
            free += BALLAST;
        } else if free > 3 * BALLAST && !self.has_ballast.swap(true, Ordering::Relaxed) {
            let allocate =
                |file| rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, BALLAST);
            if let Err(error) = File::create(ballast).and_then(|file| Ok(allocate(file)?)) {
                tracing::debug!(%error, "the file system gives no ballast");
            }
        }
        if free < FLOOR { Err(Error::Full) } else { Ok(()) }
    }
}
