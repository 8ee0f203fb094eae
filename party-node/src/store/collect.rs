//! Removing superseded versions, and erasing what no record owns.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::mark;
use super::place::{Garbage, Medium};
use super::state::Store;
use crate::error::Error;

impl Store {
    /// Erases the superseded versions that are due, and all other garbage.
    pub(crate) fn collect(&self) -> Result<(), Error> {
        let mut result = Ok(());
        for (name, version) in self.collector.take_due() {
            // Nobody waits for these removals, so they share the sync that erasing begins with.
            let (removed, _) =
                self.with_name_unsynced(&name, |versions| match versions.get(version)? {
                    Some(record) => versions.remove(record),
                    None => Ok(()),
                });
            if removed.is_err() {
                self.collector.schedule(&name, version, Duration::ZERO);
                result = removed;
            }
        }
        self.erase_garbage()?;

        let has_room = self.admit(0).is_ok();
        if has_room && self.mark_is_stale.swap(false, Ordering::Relaxed) {
            mark::advance(&self.db, &*self.disk)?;
        }
        result
    }

    /// When this returns, all that was discarded before the call is gone from the disk.
    pub(super) fn erase_garbage(&self) -> Result<(), Error> {
        self.collector.erase_with(|garbage| self.erase(garbage))
    }

    fn erase(&self, garbage: &mut [Garbage]) -> Result<(), Error> {
        // The records that gave the garbage up were written before it was queued. Without this
        // sync, a crash could bring one of them back with its share erased.
        self.db.sync_all()?;

        // Key shares go first: without them, what is left is a share of ciphertext.
        let slots: Vec<_> = garbage.iter().flat_map(|item| item.slots.iter().copied()).collect();
        self.slots.erase(&slots)?;
        // The slots may have new owners from here on, so a second try must leave them alone.
        for item in garbage.iter_mut() {
            item.slots.clear();
        }

        // Files go before blocks: that frees the space which removing blocks from sled takes.
        garbage.sort_by_key(|item| item.place.medium == Medium::Sled);
        for Garbage { place, steps, .. } in garbage.iter() {
            if place.medium == Medium::Sled {
                self.make_room()?;
            }
            self.shares.remove(*place, steps.clone())?;
        }

        // Removed blocks need no sync: sled keeps their bytes anyway, and a start removes them again.
        if garbage.iter().any(|item| item.place.medium == Medium::Files) {
            self.shares.sync_folder()?;
        }
        Ok(())
    }
}
