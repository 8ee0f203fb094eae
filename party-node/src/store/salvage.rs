//! Filling an empty database from the remains of a damaged one.
//!
//! The remains have old records mixed with current ones, and some are missing. What decides is the
//! key file. A key slot's checksum names its share, and a node zeroes the slot before it says that
//! the share is erased. So a share whose slot still passes was never erased, and one that was erased
//! cannot return, whichever records survive.
//!
//! Records without a share have no such proof, and none is kept. The node is joining afterwards, so
//! it denies nothing, and a repair gives it the tombstones again.

use std::io;
use std::ops::Bound::{Included, Unbounded};

use staircase_net::host::Host;
use staircase_proto::v1::Standing;

use super::blocks::{self, BLOCK_LEN, BlockId, DATA_LEN};
use super::place::Medium;
use super::record::{self, Damage, Record, Share};
use super::state::FLOOR_KEY;
use super::{cluster_record, damage, extents, membership, slots, space, start};
use crate::disk::{Disk, Remains, Table, Trace};
use crate::error::Error;
use crate::mark::{self, Marks};

/// What a salvage kept.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvaged {
    /// Shares that have all their parts.
    pub shares: u64,
    /// The bytes of those.
    pub bytes: u64,
    /// Shares that lack a part, or were known to be damaged. A repair rebuilds them.
    pub damaged: u64,
    /// Share files that no kept record owns. The node's next start erases them.
    pub ownerless_files: u64,
    /// Parts of the old database that the disk would not read, and that were given up.
    pub read_errors: u64,
}

/// `disk` has the node's files, and an empty database. All of it is durable afterwards.
pub(crate) fn refill(
    disk: &dyn Disk,
    host: &(dyn Host + 'static),
    remains: &dyn Remains,
) -> Result<Salvaged, Error> {
    // Eight bytes of each id. A chance match keeps a block that the next start erases.
    let mut in_sled = Vec::new();
    remains.for_each(&mut |trace| {
        let Some(record) = Record::recover(trace.value) else {
            return Record::refuse_if_newer(trace.key, trace.value);
        };
        in_sled.extend(keep_if_never_erased(disk, &record)?);
        Ok(())
    })?;
    in_sled.sort_unstable();

    let mut floor = 0;
    remains.for_each(&mut |trace| {
        if let Some(record) = Record::recover(trace.value) {
            learn_from(disk, &record)?;
        } else if let Some(id) = sound_block(&trace) {
            let is_wanted = in_sled.binary_search(&(id.share.0 as u64)).is_ok();
            if is_wanted && disk.get(Table::Blocks, trace.key)?.is_none() {
                put(disk, Table::Blocks, trace.key, trace.value)?;
            }
        } else if trace.is_intact && trace.key == cluster_record::KEY {
            // The last one stays. If a later one is lost, a repair brings it by its revision.
            put(disk, Table::Meta, trace.key, trace.value)?;
        } else if let (FLOOR_KEY, true, Ok(bytes)) =
            (trace.key, trace.is_intact, trace.value.try_into())
        {
            floor = floor.max(u64::from_be_bytes(bytes));
        }
        Ok(())
    })?;

    let mut salvaged = check_shares(disk)?;
    salvaged.ownerless_files = start::files_without_records(disk)?;
    disk.put(Table::Meta, FLOOR_KEY, &floor.to_be_bytes())?;
    disk.put(Table::Meta, mark::KEY, &Marks::read(disk)?.next())?;
    membership::begin_joining(disk, host, Standing::Restored)?;
    Ok(salvaged)
}

fn put(disk: &dyn Disk, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
    space::make_room(disk.volume())?;
    disk.put(table, key, value)
}

fn put_record(disk: &dyn Disk, record: &Record) -> Result<(), Error> {
    let key = record::key(record.manifest.name(), record.version());
    put(disk, Table::Records, &key, &record.encode(&key))
}

/// What has been kept so far of the version of `found`.
fn kept(disk: &dyn Disk, found: &Record) -> Result<Option<Record>, Error> {
    let key = record::key(found.manifest.name(), found.version());
    match disk.get(Table::Records, &key)? {
        Some(value) => Record::decode(&key, &value),
        None => Ok(None),
    }
}

/// Whether the key file has the key share of a step. A read error does not show that it was erased.
fn has_key(disk: &dyn Disk, share: &Share, step: usize) -> Result<bool, Error> {
    let key_share = slots::read_if_there(disk, share.key_owner(), step, share.slots[step])
        .map_err(Error::UnreadableKeys)?;
    // The file never shrinks. A start that found it missing has made this one.
    if key_share.is_none() && disk.key_file_len()? == 0 {
        return Err(Error::UnreadableKeys(io::Error::other("it is empty")));
    }
    Ok(key_share.is_some())
}

/// The first pass. Gives the short ids of a share's extents in sled, the first time that it is kept.
fn keep_if_never_erased(disk: &dyn Disk, found: &Record) -> Result<Vec<u64>, Error> {
    let Some(share) = &found.state.share else { return Ok(Vec::new()) };
    // No truncation takes the first step, and no read can do without it.
    if !has_key(disk, share, 0)? {
        return Ok(Vec::new());
    }
    // If a crash came before a repair had erased the share that it replaced, the later one stays.
    let kept = kept(disk, found)?;
    if kept.as_ref() == Some(found) {
        return Ok(Vec::new());
    }
    put_record(disk, found)?;
    let place = share.place();
    let is_new = kept.and_then(|kept| kept.state.share).is_none_or(|kept| kept.place() != place);
    // A table that cannot be read shows as damage in the last pass.
    let extents = extents::of_step(disk, share, 0).unwrap_or_default();
    let places = extents.into_iter().map(|extent| extent.place);
    let in_sled = places.filter(|place| is_new && place.medium == Medium::Sled);
    Ok(in_sled.map(|place| place.id.0 as u64).collect())
}

/// The second pass. A commit, a promise and a raised threshold are never taken back, so they hold
/// whichever copy of a record shows them.
fn learn_from(disk: &dyn Disk, found: &Record) -> Result<(), Error> {
    if found.state.committed {
        // What this version replaced or deleted was waiting to be erased, and must not be current.
        let earlier = record::keys_of(found.manifest.name(), Some(found.version()));
        for entry in disk.scan(Table::Records, earlier) {
            disk.remove(Table::Records, &entry?.0)?;
        }
    }
    let Some(kept) = kept(disk, found)?.filter(|kept| kept.manifest == found.manifest) else {
        return Ok(());
    };
    let mut merged = kept.clone();
    if found.state.committed {
        merged.state.committed = true;
        merged.state.proof.clone_from(&found.state.proof);
    }
    merged.state.abandoned |= found.state.abandoned;
    // What is cut off has no owner from here on, and the next start erases it.
    merged.raise(found.state.threshold)?;
    if merged != kept {
        put_record(disk, &merged)?;
    }
    Ok(())
}

fn sound_block(trace: &Trace<'_>) -> Option<BlockId> {
    let id = BlockId::from_bytes(trace.key)?;
    let (data, sum) = trace.value.split_last_chunk()?;
    (trace.value.len() <= BLOCK_LEN && id.checksum(data) == *sum).then_some(id)
}

/// The last pass. The blocks in files are not read: they did not rot with the database, every read
/// checks them, and the node's scrubbing starts afresh.
fn check_shares(disk: &dyn Disk) -> Result<Salvaged, Error> {
    let mut salvaged = Salvaged::default();
    for found in record::decode_all(disk.walk(Table::Records, (Unbounded, Unbounded))) {
        let found = found?;
        let mut record = found.clone();
        redo_lost_truncation(disk, &mut record)?;
        let len = record.share_len();
        let Some(share) = &mut record.state.share else { continue };

        let mut is_whole = has_blocks(disk, share)?;
        for step in 0..share.slots.len() {
            is_whole &= has_key(disk, share, step)?;
        }
        if !is_whole {
            share.set_damage(Damage::Contents);
        } else if share.damage() != Damage::Contents {
            share.set_damage(damage::of_files(disk, share)?);
        }
        if share.damage() == Damage::None {
            salvaged.shares += 1;
            salvaged.bytes += len;
        } else {
            salvaged.damaged += 1;
        }
        if record != found {
            put_record(disk, &record)?;
        }
    }
    Ok(salvaged)
}

/// A last step that has lost both its key share and its file was truncated: rot would take one.
fn redo_lost_truncation(disk: &dyn Disk, record: &mut Record) -> Result<(), Error> {
    while let Some(share) = &record.state.share {
        let last = share.slots.len() - 1;
        let place = share.place();
        let had_a_file = place.medium != Medium::Sled && share.step_lengths[last] > 0;
        let is_truncated = last > 0
            && had_a_file
            && disk.share_file_len(place.id.file(last)).is_err()
            && !has_key(disk, share, last)?;
        if !is_truncated {
            break;
        }
        record.raise(record.manifest.steps()[last - 1])?;
    }
    Ok(())
}

/// Whether the database has every block of a share that belongs in it. All that it has are sound.
fn has_blocks(disk: &dyn Disk, share: &Share) -> Result<bool, Error> {
    for step in 0..share.step_lengths.len() {
        // A table that cannot be read is damage to the share's files, which is looked for apart.
        let extents = extents::of_step(disk, share, step).unwrap_or_default();
        for extent in extents.iter().filter(|extent| extent.place.medium == Medium::Sled) {
            let share = extent.place.id;
            let key = |index| Included(BlockId { share, step, index }.to_bytes().into());
            let mut stored = 0;
            for entry in disk.walk(Table::Blocks, (key(0), key(extent.len() / DATA_LEN as u64))) {
                stored += entry?.1.len() as u64;
            }
            if stored != blocks::framed_len(extent.len()) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
