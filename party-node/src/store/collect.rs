//! Erasing what no record owns: at once, or after a delay.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::Name;
use staircase_proto::v1::Version;
use tokio::time::Instant;

use super::Store;

use super::shares::{Medium, Place};
use crate::Error;

/// Steps of a share, and key slots, that were given up.
pub(super) struct Garbage {
    pub(super) place: Place,
    pub(super) steps: Range<usize>,
    pub(super) slots: Vec<u32>,
}

#[derive(Default)]
pub(super) struct Collector {
    garbage: Mutex<Vec<Garbage>>,
    /// Held while erasing, so that whoever gets it next knows that earlier garbage is gone.
    erasing: Mutex<()>,
    /// Superseded versions.
    due: Mutex<BTreeMap<(Name, Version), Due>>,
}

/// How long reads can keep a superseded version, however busy they are.
const LONGEST_READ: Duration = Duration::from_secs(24 * 3600);

struct Due {
    at: Instant,
    latest: Instant,
}

impl Collector {
    pub(super) fn discard(&self, garbage: Garbage) {
        self.garbage.lock().push(garbage);
    }

    /// Marks a version as superseded.
    pub(super) fn schedule(&self, name: &Name, version: Version, delay: Duration) {
        let at = Instant::now() + delay;
        self.due.lock().insert((name.clone(), version), Due { at, latest: at + LONGEST_READ });
    }

    /// Puts off the end of a superseded version, because it is being read.
    pub(super) fn touch(&self, name: &Name, version: Version, delay: Duration) {
        if let Some(due) = self.due.lock().get_mut(&(name.clone(), version)) {
            due.at = due.latest.min(Instant::now() + delay);
        }
    }
}

impl Store {
    /// Erases the superseded versions that are due, and all other garbage.
    pub(crate) fn collect(&self) -> Result<(), Error> {
        let now = Instant::now();
        let due: Vec<_> =
            self.collector.due.lock().extract_if(.., |_, due| due.at <= now).collect();
        let mut result = Ok(());
        for ((name, version), _) in due {
            let (removed, _) = self.with_name_unsynced(&name, |versions| {
                versions.get(version)?.map_or(Ok(()), |record| versions.remove(record))
            });
            if removed.is_err() {
                self.collector.schedule(&name, version, Duration::ZERO);
                result = removed;
            }
        }
        self.erase_garbage()?;
        if self.admit(0).is_ok() && self.unmarked.swap(false, Ordering::Relaxed) {
            super::mark::advance(&self.db, &*self.disk)?;
        }
        result
    }

    /// When this returns, all that was discarded before the call is gone from the disk.
    pub(super) fn erase_garbage(&self) -> Result<(), Error> {
        let _erasing = self.collector.erasing.lock();
        let mut garbage = std::mem::take(&mut *self.collector.garbage.lock());
        if garbage.is_empty() {
            return Ok(());
        }
        let erased = self.erase(&mut garbage);
        if erased.is_err() {
            self.collector.garbage.lock().append(&mut garbage);
        }
        erased
    }

    fn erase(&self, garbage: &mut [Garbage]) -> Result<(), Error> {
        self.db.sync_all()?;
        let slots: Vec<_> = garbage.iter().flat_map(|g| g.slots.iter().copied()).collect();
        self.slots.erase(&slots)?;
        // They may have new owners from now on, so a second try must leave them alone.
        garbage.iter_mut().for_each(|garbage| garbage.slots.clear());
        // Files go first: that frees the space which removing blocks from sled takes.
        garbage.sort_by_key(|garbage| garbage.place.medium == Medium::Sled);
        for Garbage { place, steps, .. } in garbage.iter() {
            if place.medium == Medium::Sled {
                self.make_room()?;
            }
            self.shares.remove(*place, steps.clone())?;
        }
        // Removed blocks need no sync: sled keeps their bytes anyway, and a start removes them again.
        if garbage[0].place.medium == Medium::Files { self.shares.sync_folder() } else { Ok(()) }
    }
}
