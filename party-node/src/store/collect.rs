//! Removing superseded versions, and erasing what no record owns.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::place::{Garbage, Medium, Place};
use super::state::Store;
use crate::disk::Table;
use crate::error::Error;
use crate::mark::{self, Marks};

impl Store {
    /// Erases the superseded versions and broken uploads that are due, and all other garbage.
    pub(crate) fn collect(&self) -> Result<(), Error> {
        for upload in self.uploads.take_expired(self.config.keep_uploads) {
            upload.discard(self);
        }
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
            self.advance_mark()?;
        }
        result
    }

    /// Raises both copies of the mark, so that the loss of any record written so far will be noticed.
    fn advance_mark(&self) -> Result<(), Error> {
        let next = Marks::read(&*self.disk)?.next();
        let ticket = self.db.put(Table::Meta, mark::KEY, &next)?;
        self.db.sync(ticket)?;
        // The file needs no sync: if it is behind, a loss merely goes unnoticed.
        Ok(self.disk.write_mark(&next)?)
    }

    /// Completes when there may be something for [`free_some`](Self::free_some) to do.
    pub(crate) async fn has_more_to_free(&self) {
        self.collector.has_more_to_free().await;
    }

    /// Frees a piece of a large step that was erased, and holds no lock meanwhile. Says whether
    /// there was one.
    ///
    /// Nothing needs to be recorded or synced: the step has no owner, so a start finds it again.
    pub(crate) fn free_some(&self) -> Result<bool, Error> {
        let Some((place, step)) = self.collector.next_to_free() else { return Ok(false) };
        let room = if place.medium == Medium::Sled { self.make_room() } else { Ok(()) };
        let is_gone =
            room.and_then(|()| self.shares.free_some(place, step, self.config.free_at_once));
        if !matches!(is_gone, Ok(true)) {
            // It goes to the back, so that one which cannot be freed does not hold up the rest.
            self.collector.free_later(place, step);
        }
        is_gone.map(|_| true)
    }

    /// When this returns, the key shares of all that was discarded before the call are gone from the
    /// disk, and so are its small steps. The large ones are left to [`free_some`](Self::free_some).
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
        for Garbage { place, steps, .. } in garbage.iter_mut() {
            if place.medium == Medium::Sled {
                self.make_room()?;
            }
            for step in steps.clone() {
                self.release_step(*place, step)?;
                // A second try must not release it again.
                steps.start = step + 1;
            }
        }

        // Removed blocks need no sync: sled keeps their bytes anyway, and a start removes them again.
        if garbage.iter().any(|item| item.place.medium != Medium::Sled) {
            self.shares.sync_folder()?;
        }
        Ok(())
    }

    /// Erases a step that one owner has given up, unless it has another. If this fails, it can be
    /// tried again.
    fn release_step(&self, place: Place, step: usize) -> Result<(), Error> {
        if place.medium == Medium::Linked {
            self.release_extents(place.id, step);
            self.collector.free_later(place, step);
        } else if self.references.release(place, step)
            && !self.shares.remove_if_small(place, step, self.config.free_at_once)?
        {
            self.collector.free_later(place, step);
        }
        Ok(())
    }
}
