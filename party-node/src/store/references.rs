//! The steps that more than one record owns.
//!
//! Staging a link gives each of its parts' steps a second owner, and a rival link a third. The last
//! owner to give a step up erases it. That ends with the link's commit, so few steps are ever in
//! here. It is kept in memory, and a start counts again.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::place::Place;

#[derive(Default)]
pub(super) struct References {
    /// How many owners each step has beyond its first.
    others: Mutex<BTreeMap<(Place, usize), usize>>,
}

impl References {
    /// Adds an owner. Hold the lock of a record that owns the step, so that it is not being erased.
    pub(super) fn add(&self, place: Place, step: usize) {
        *self.others.lock().entry((place, step)).or_default() += 1;
    }

    /// Takes an owner away, and says whether that was the last.
    pub(super) fn release(&self, place: Place, step: usize) -> bool {
        let mut others = self.others.lock();
        let Some(count) = others.get_mut(&(place, step)) else { return true };
        *count -= 1;
        if *count == 0 {
            others.remove(&(place, step));
        }
        false
    }
}
