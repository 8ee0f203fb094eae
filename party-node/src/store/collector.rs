//! The queues of what is to be erased: at once, or after a delay. A start fills them again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::Name;
use staircase_proto::v1::Version;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::place::{Garbage, Place};
use crate::error::Error;

/// How long reads can keep a superseded version, however busy they are.
const LONGEST_READ: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub(super) struct Collector {
    garbage: Mutex<Vec<Garbage>>,
    /// Held while erasing, so that whoever gets it next knows that earlier garbage is gone.
    erasing: Mutex<()>,
    superseded: Mutex<BTreeMap<(Name, Version), Due>>,
    /// Large steps whose key shares are erased, and whose bytes are still to be freed.
    to_free: Mutex<VecDeque<(Place, usize)>>,
    more_to_free: Notify,
}

/// When a superseded version is to be removed.
struct Due {
    at: Instant,
    /// Reads cannot put it off beyond this.
    latest: Instant,
}

impl Collector {
    /// Call this only after writing the record that gives `garbage` up, if a record owned it.
    pub(super) fn discard(&self, garbage: Garbage) {
        self.garbage.lock().push(garbage);
    }

    /// Gives all that was discarded to `erase`, and keeps it for another try if that fails.
    pub(super) fn erase_with(
        &self,
        erase: impl FnOnce(&mut [Garbage]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let _erasing = self.erasing.lock();
        let mut garbage = std::mem::take(&mut *self.garbage.lock());
        if garbage.is_empty() {
            return Ok(());
        }
        let erased = erase(&mut garbage);
        if erased.is_err() {
            self.garbage.lock().append(&mut garbage);
        }
        erased
    }

    pub(super) fn free_later(&self, place: Place, step: usize) {
        self.to_free.lock().push_back((place, step));
        self.more_to_free.notify_one();
    }

    pub(super) fn next_to_free(&self) -> Option<(Place, usize)> {
        self.to_free.lock().pop_front()
    }

    pub(super) async fn has_more_to_free(&self) {
        self.more_to_free.notified().await;
    }

    /// Makes a superseded version due after `delay`.
    pub(super) fn schedule(&self, name: &Name, version: Version, delay: Duration) {
        let at = Instant::now() + delay;
        let due = Due { at, latest: at + LONGEST_READ };
        self.superseded.lock().insert((name.clone(), version), due);
    }

    /// Puts off the end of a version that is being read, if it is superseded.
    pub(super) fn postpone(&self, name: &Name, version: Version, delay: Duration) {
        if let Some(due) = self.superseded.lock().get_mut(&(name.clone(), version)) {
            due.at = due.latest.min(Instant::now() + delay);
        }
    }

    /// Takes the superseded versions whose time has come.
    pub(super) fn take_due(&self) -> Vec<(Name, Version)> {
        let now = Instant::now();
        let mut superseded = self.superseded.lock();
        superseded.extract_if(.., |_, due| due.at <= now).map(|(version, _)| version).collect()
    }
}
