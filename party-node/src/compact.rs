//! Rewriting sled into a new folder, which is the only way that it gives space back.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::config::NodeConfig;
use crate::disk::Table;
use crate::error::Error;
use crate::folder::layout::{self, DATABASE, MARK, NEW_DATABASE, OLD_DATABASE};
use crate::folder::{LockedFolder, Sled};
use crate::store::mark::{self, Marks};

/// Returns the bytes that the database took before and after.
pub(crate) fn compact(config: &NodeConfig) -> Result<(u64, u64), Error> {
    let folder = LockedFolder::open(config)?;
    if folder.is_blank() {
        return Ok((0, 0));
    }
    let data = folder.path();
    let before = total_size(&data.join(DATABASE))?;

    let replaced = replace_with_copy(data);
    layout::clean_up_compaction(data)?;
    replaced?;

    let after = total_size(&data.join(DATABASE))?;
    Ok((before, after))
}

fn replace_with_copy(data: &Path) -> Result<(), Error> {
    let old = Sled::open(&data.join(DATABASE))?;
    let mark_in_database = old.get(Table::Meta, mark::KEY)?;
    let mark_in_file = fs::read(data.join(MARK)).ok();
    if Marks::decode(mark_in_database.as_deref(), mark_in_file.as_deref()).show_lost_records() {
        return Err(Error::Damaged("database"));
    }
    old.copy_to(&Sled::open(&data.join(NEW_DATABASE))?)?;
    drop(old);

    // Each step is durable before the next, so that a crash leaves one whole database.
    File::open(data)?.sync_all()?;
    fs::rename(data.join(DATABASE), data.join(OLD_DATABASE))?;
    File::open(data)?.sync_all()?;
    fs::rename(data.join(NEW_DATABASE), data.join(DATABASE))?;
    Ok(())
}

/// The length of a file, or of all the files in a folder.
fn total_size(path: &Path) -> io::Result<u64> {
    if !path.is_dir() {
        return Ok(path.metadata()?.len());
    }
    let mut total = 0;
    for entry in fs::read_dir(path)? {
        total += total_size(&entry?.path())?;
    }
    Ok(total)
}
