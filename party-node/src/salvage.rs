//! Giving a stopped node a new database, made from what is left of its damaged one.

use staircase_net::host;

use crate::config::NodeConfig;
use crate::error::Error;
use crate::folder::{self, DataFolder, LockedFolder, Log, guards, layout};
use crate::store::salvage::{self, Salvaged};
use crate::store::space;

/// What to do if the disk will not read a part of the old database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadErrors {
    /// They may pass, and the shares whose records are in those parts would be erased for good.
    Refuse,
    Accept,
}

/// Nothing that the folder had is changed before the new database is whole and durable.
pub(crate) fn salvage(config: &NodeConfig, policy: ReadErrors) -> Result<Salvaged, Error> {
    guards::require_owner(config)?;
    let folder = LockedFolder::open(config)?;
    folder.check_claim(config)?;
    if folder.is_blank() {
        return Ok(Salvaged::default());
    }
    guards::require_key_file(config)?;
    space::make_room(&folder)?;
    let data = &config.data;
    let log = Log::open(data)?;

    let disk = DataFolder::with_new_database(folder)?;
    let refilled = salvage::refill(&disk, &*host::system(), &log);
    let _locked = disk.close();
    let swapped = refilled.and_then(|salvaged| {
        let read_errors = log.read_errors();
        if read_errors > 0 && policy == ReadErrors::Refuse {
            let ownerless_files = salvaged.ownerless_files;
            return Err(Error::UnreadableDatabase { read_errors, ownerless_files });
        }
        layout::swap_databases(data)?;
        Ok(Salvaged { read_errors, ..salvaged })
    });
    layout::clean_up_compaction(data)?;
    let salvaged = swapped?;
    folder::discard_saved_tail(data)?;
    Ok(salvaged)
}
