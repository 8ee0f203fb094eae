//! Key shares, in slots of one file. sled keeps copies of removed values; a slot is overwritten in
//! place.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use staircase_proto::limits::KEY_SHARE_LEN;
use zeroize::Zeroizing;

use super::blocks::BlockId;
use super::group_sync::GroupSync;
use super::place::ShareId;
use crate::disk::Disk;
use crate::error::Error;

/// A key share, its checksum and zeros. The length divides a sector, so a slot is never torn.
const SLOT_LEN: usize = 64;

pub(super) struct Slots {
    disk: Arc<dyn Disk>,
    free: Mutex<FreeSlots>,
    group: GroupSync,
}

struct FreeSlots {
    /// Zeroed on disk, and owned by no record.
    reusable: Vec<u32>,
    /// The first slot that was never used.
    end: u32,
}

/// A set of slots, at about a bit each: word `i` has the bits of slots `64 * i` and up.
#[derive(Default)]
pub(super) struct SlotSet(BTreeMap<u32, u64>);

impl SlotSet {
    pub(super) fn insert(&mut self, slot: u32) {
        *self.0.entry(slot / 64).or_default() |= 1 << (slot % 64);
    }

    fn contains(&self, slot: u32) -> bool {
        self.0.get(&(slot / 64)).is_some_and(|bits| bits >> (slot % 64) & 1 == 1)
    }

    fn last(&self) -> Option<u32> {
        self.0.last_key_value().map(|(word, bits)| word * 64 + bits.ilog2())
    }
}

/// The checksum binds the owner, so a stale record cannot be served another share's key.
fn checksum(share: ShareId, step: usize, key_share: &[u8]) -> [u8; 4] {
    BlockId { share, step, index: u64::MAX }.checksum(key_share)
}

fn offset(slot: u32) -> u64 {
    u64::from(slot) * SLOT_LEN as u64
}

/// Whether a key file of this length reaches to all of `slots`.
pub(super) fn fit_in(key_file_len: u64, slots: &[u32]) -> bool {
    slots.iter().all(|&slot| offset(slot) + SLOT_LEN as u64 <= key_file_len)
}

/// Reads and checks the key shares of a share's first steps, which are in `slots`.
pub(super) fn read(disk: &dyn Disk, share: ShareId, slots: &[u32]) -> Result<Vec<Bytes>, Error> {
    slots.iter().enumerate().map(|(step, &slot)| read_one(disk, share, step, slot)).collect()
}

fn read_one(disk: &dyn Disk, share: ShareId, step: usize, slot: u32) -> Result<Bytes, Error> {
    read_if_there(disk, share, step, slot)
        .map_err(|error| Error::unreadable("key share", error))?
        .ok_or(Error::Damaged("key share"))
}

/// `None` if the slot can be read, and does not have this key share.
pub(super) fn read_if_there(
    disk: &dyn Disk,
    share: ShareId,
    step: usize,
    slot: u32,
) -> io::Result<Option<Bytes>> {
    let mut bytes = Zeroizing::new([0; SLOT_LEN]);
    let len = disk.read_key_file(offset(slot), &mut *bytes)?;
    let (key_share, rest) = bytes.split_at(KEY_SHARE_LEN);
    let is_there = len == SLOT_LEN && rest.starts_with(&checksum(share, step, key_share));
    Ok(is_there.then(|| Bytes::from_owner(Zeroizing::new(key_share.to_vec()))))
}

impl Slots {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        let end = u32::try_from(disk.key_file_len()?.div_ceil(SLOT_LEN as u64));
        let end = end.map_err(|_| Error::Damaged("key file"))?;
        let free = Mutex::new(FreeSlots { reusable: Vec::new(), end });
        Ok(Self { disk, free, group: GroupSync::default() })
    }

    /// Given every slot that a record owns, returns the others.
    pub(super) fn unowned(&self, owned: &SlotSet) -> Vec<u32> {
        let mut free = self.free.lock();
        let unowned = (0..free.end).filter(|&slot| !owned.contains(slot)).collect();
        // If the file was cut short, its lost slots still have owners who will erase them.
        free.end = free.end.max(owned.last().map_or(0, |last| last.saturating_add(1)));
        unowned
    }

    pub(super) fn allocate(&self) -> Result<u32, Error> {
        let mut free = self.free.lock();
        if let Some(slot) = free.reusable.pop() {
            return Ok(slot);
        }
        free.end = free.end.checked_add(1).ok_or(Error::Full)?;
        Ok(free.end - 1)
    }

    /// Durably stores a share's key shares, one for each step.
    pub(super) fn write(&self, share: ShareId, slots: &[u32], keys: &[Bytes]) -> Result<(), Error> {
        for (step, (&slot, key_share)) in slots.iter().zip(keys).enumerate() {
            let mut bytes = Zeroizing::new([0; SLOT_LEN]);
            bytes[..KEY_SHARE_LEN].copy_from_slice(key_share);
            bytes[KEY_SHARE_LEN..][..4].copy_from_slice(&checksum(share, step, key_share));
            self.disk.write_key_file(offset(slot), &*bytes)?;
        }
        self.sync()
    }

    /// Durably zeros `slots`, and frees them.
    pub(super) fn erase(&self, slots: &[u32]) -> Result<(), Error> {
        if slots.is_empty() {
            return Ok(());
        }
        for &slot in slots {
            // A slot that a full disk never let us write needs no zeros, and would get none.
            let mut bytes = Zeroizing::new([0; SLOT_LEN]);
            let len = self.disk.read_key_file(offset(slot), &mut *bytes)?;
            if *bytes != [0; SLOT_LEN] {
                self.disk.write_key_file(offset(slot), &[0; SLOT_LEN][..len])?;
            }
        }
        self.sync()?;
        self.free.lock().reusable.extend(slots);
        Ok(())
    }

    pub(super) fn has_failed(&self) -> bool {
        self.group.has_failed()
    }

    fn sync(&self) -> Result<(), Error> {
        self.group.sync(self.group.ticket(), || Ok(self.disk.sync_key_file()?))
    }
}
