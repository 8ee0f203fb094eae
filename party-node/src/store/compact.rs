//! Rewriting sled into a new folder, which is the only way that it gives space back.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::db::Db;
use super::folder::{DB, Folder, remove_if_present};
use crate::{Error, NodeConfig};

const NEW: &str = "db.new";
const OLD: &str = "db.old";

/// Returns the bytes that the database took before and after.
pub(crate) fn compact(config: &NodeConfig) -> Result<(u64, u64), Error> {
    let (folder, data) = (Folder::open(config)?, &config.data);
    if folder.is_blank() {
        return Ok((0, 0));
    }
    let before = size(&data.join(DB))?;
    let swap = || {
        let old = Db::open(&data.join(DB))?;
        if super::mark::has_lost_records(&old, data)? {
            return Err(Error::Damaged("database"));
        }
        old.copy_to(&Db::open(&data.join(NEW))?)?;
        drop(old);
        for (from, to) in [(DB, OLD), (NEW, DB)] {
            File::open(data)?.sync_all()?;
            fs::rename(data.join(from), data.join(to))?;
        }
        Ok::<_, Error>(())
    };
    let swapped = swap();
    tidy(data)?;
    swapped?;
    Ok((before, size(&data.join(DB))?))
}

/// Finishes or undoes a compaction, wherever it stopped. `db` is always whole if it is there.
pub(super) fn tidy(data: &Path) -> io::Result<()> {
    if !data.join(DB).try_exists()? && data.join(OLD).try_exists()? {
        fs::rename(data.join(OLD), data.join(DB))?;
    }
    File::open(data)?.sync_all()?;
    remove_if_present(&data.join(NEW))?;
    remove_if_present(&data.join(OLD))
}

fn size(path: &Path) -> io::Result<u64> {
    if path.is_dir() {
        return fs::read_dir(path)?.map(|entry| size(&entry?.path())).sum();
    }
    Ok(path.metadata()?.len())
}
