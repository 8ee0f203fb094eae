//! Giving a stopped node a new database, made from what is left of its damaged one.

use staircase_net::host;

use crate::config::NodeConfig;
use crate::error::Error;
use crate::folder::{self, DataFolder, LockedFolder, Log, layout};
use crate::store::salvage::{self, Salvaged};
use crate::store::space;

/// Nothing that the folder had is changed before the new database is whole and durable.
pub(crate) fn salvage(config: &NodeConfig) -> Result<Salvaged, Error> {
    let folder = LockedFolder::open(config)?;
    folder.check_claim(config)?;
    if folder.is_blank() {
        return Ok(Salvaged::default());
    }
    space::make_room(&folder)?;
    let data = &config.data;
    let log = Log::open(data)?;

    let disk = DataFolder::with_new_database(folder)?;
    let refilled = salvage::refill(&disk, &*host::system(), &log);
    let _locked = disk.close();
    let swapped = refilled.and_then(|salvaged| {
        layout::swap_databases(data)?;
        Ok(salvaged)
    });
    layout::clean_up_compaction(data)?;
    let salvaged = swapped?;
    folder::discard_saved_tail(data)?;
    Ok(salvaged)
}
