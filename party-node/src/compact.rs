//! Rewriting sled into a new folder, which is the only way that it gives space back.

use std::path::Path;
use std::{fs, io};

use crate::config::NodeConfig;
use crate::error::Error;
use crate::folder::layout::{self, DATABASE, NEW_DATABASE};
use crate::folder::{self, LockedFolder, Sled};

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
    replaced.map_err(|error| error.with_remedy(data))?;

    let after = total_size(&data.join(DATABASE))?;
    Ok((before, after))
}

fn replace_with_copy(data: &Path) -> Result<(), Error> {
    let (old, has_lost_records) = folder::open_database(data)?;
    if has_lost_records {
        return Err(Error::Damaged("database"));
    }
    old.copy_to(&Sled::open(&data.join(NEW_DATABASE))?)?;
    drop(old);

    Ok(layout::swap_databases(data)?)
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
