//! The names in a data folder, and how to clear away those that a compaction leaves.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::disk::ShareFile;

/// Says which node the folder belongs to, and which format it has.
pub(super) const IDENTITY: &str = "identity.toml";
/// A blank node's identity. Its first start renames it, once all the rest is there.
pub(super) const BLANK_IDENTITY: &str = "identity.toml.new";

/// sled's folder.
pub(crate) const DATABASE: &str = "db";
/// The copy that a compaction is writing.
pub(crate) const NEW_DATABASE: &str = "db.new";
/// The database that a compaction has moved aside.
pub(crate) const OLD_DATABASE: &str = "db.old";
/// The end of sled's log, from before sled dropped records from it.
pub(super) const TAIL: &str = "db.tail";

pub(super) const SHARES: &str = "shares";
pub(super) const KEYS: &str = "keys";
pub(crate) const MARK: &str = "mark";
pub(super) const BALLAST: &str = "ballast";
/// Empty files, which hold inodes for the next start.
pub(super) const SPARES: [&str; 4] = ["spare.1", "spare.2", "spare.3", "spare.4"];

/// The share's id in hex, a dot, and the step counted from 1.
pub(super) fn share_file_name(file: ShareFile) -> String {
    format!("{:032x}.{}", file.share, file.step + 1)
}

/// `None` for a file that the node did not make.
pub(super) fn parse_share_file_name(name: &str) -> Option<ShareFile> {
    let (share, step) = name.split_once('.')?;
    let share = u128::from_str_radix(share, 16).ok()?;
    let step = step.parse::<u8>().ok()?.checked_sub(1)?;
    Some(ShareFile { share, step: step.into() })
}

/// Puts `db.new`, which must be durable, in the place of `db`.
pub(crate) fn swap_databases(data: &Path) -> io::Result<()> {
    // Each step is durable before the next, so that a crash leaves one whole database.
    File::open(data)?.sync_all()?;
    fs::rename(data.join(DATABASE), data.join(OLD_DATABASE))?;
    File::open(data)?.sync_all()?;
    fs::rename(data.join(NEW_DATABASE), data.join(DATABASE))
}

/// Finishes or undoes a compaction, wherever it stopped.
///
/// The copy gets the name `db` only once it is durable, so `db` is whole whenever it is there. If
/// it is not there, the compaction stopped between its two renames, and `db.old` is whole.
pub(crate) fn clean_up_compaction(data: &Path) -> io::Result<()> {
    if !data.join(DATABASE).try_exists()? && data.join(OLD_DATABASE).try_exists()? {
        fs::rename(data.join(OLD_DATABASE), data.join(DATABASE))?;
    }
    // The renames must be durable before either spare copy goes.
    File::open(data)?.sync_all()?;
    ignore_missing(fs::remove_dir_all(data.join(NEW_DATABASE)))?;
    ignore_missing(fs::remove_dir_all(data.join(OLD_DATABASE)))
}

/// A removal that found nothing to remove has succeeded.
pub(super) fn ignore_missing(removal: io::Result<()>) -> io::Result<()> {
    match removal {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
