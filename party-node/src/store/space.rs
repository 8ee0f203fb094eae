//! Keeping the database away from a full disk, where one failed write would stop sled.
//!
//! There are three lines of defence. New shares are refused when they would eat into the reserve.
//! If something else fills the disk, the ballast is released. And when that is used up too, records
//! are no longer written. A disk is also full when it is out of inodes, but then only the first two
//! apply, since a record needs no new file.

use crate::disk::Volume;
use crate::error::Error;

/// Enough to start, and to record the deletes that free more.
const BALLAST_LEN: u64 = 4 << 20;

/// With less than this free, the database is not written to at all.
const MIN_FREE: u64 = 256 << 10;

/// New shares are refused with fewer inodes than this free, which leaves some for sled's files.
const INODE_RESERVE: u64 = 32;

/// Refuses `len` bytes of a new share if they would leave less than `reserve` free.
pub(super) fn admit(volume: &dyn Volume, len: u64, reserve: u64) -> Result<(), Error> {
    let needed = len.saturating_add(reserve.max(BALLAST_LEN));
    if volume.free_bytes()? < needed {
        return Err(Error::Full);
    }
    if volume.free_inodes()? < INODE_RESERVE {
        return Err(Error::NoInodes);
    }
    Ok(())
}

/// Call this before writing to the database. Fails if there is no room to be had.
pub(crate) fn make_room(volume: &dyn Volume) -> Result<(), Error> {
    let mut free = volume.free_bytes()?;
    let inodes = volume.free_inodes()?;
    // The two limits are far apart, so that taking the ballast never leads to releasing it.
    if (free < BALLAST_LEN / 2 || inodes == 0) && volume.release_ballast().is_ok() {
        free += BALLAST_LEN;
    } else if free > 3 * BALLAST_LEN
        && inodes >= INODE_RESERVE
        && let Err(error) = volume.hold_ballast(BALLAST_LEN)
    {
        tracing::debug!(%error, "the file system gives no ballast");
    }
    if free < MIN_FREE {
        return Err(Error::Full);
    }
    Ok(())
}
