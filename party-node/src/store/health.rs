//! What the node knows of its own state. It is kept in memory, and a start counts again.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use super::place::ShareId;
use super::record::{Damage, Record, Share};

/// How many damaged shares are remembered while their records cannot be written.
const MAX_UNRECORDED: usize = 10_000;

#[derive(Default)]
pub(super) struct Health {
    /// Current objects with a share here.
    objects: AtomicU64,
    /// The bytes of all shares.
    bytes: AtomicU64,
    /// Shares whose records say that they are damaged.
    recorded_damage: AtomicU64,
    /// Damaged shares whose records do not say so, because the disk was full or had failed.
    unrecorded_damage: Mutex<BTreeSet<ShareId>>,
    /// How many shares have been found damaged, repaired since or not.
    pub(super) damage_found: Counter,
}

/// A record that rots while the node runs can put a total out, but not below zero.
fn adjust(total: &AtomicU64, before: u64, after: u64) {
    let apply = |total: u64| Some(total.saturating_add(after).saturating_sub(before));
    let _ = total.fetch_update(Relaxed, Relaxed, apply);
}

impl Health {
    pub(super) fn objects(&self) -> u64 {
        self.objects.load(Relaxed)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn damaged_shares(&self) -> u64 {
        self.recorded_damage.load(Relaxed) + self.unrecorded_damage.lock().len() as u64
    }

    /// Notes a change in a name's current version, which counts if it has a share here.
    pub(super) fn count_object(&self, before: Option<&Record>, after: Option<&Record>) {
        let count = |current: Option<&Record>| u64::from(current.is_some_and(Record::has_share));
        adjust(&self.objects, count(before), count(after));
    }

    /// Notes a change in the length of one share.
    pub(super) fn count_bytes(&self, before: u64, after: u64) {
        adjust(&self.bytes, before, after);
    }

    /// Counts the damage of a share that is in a stored record, if it has any.
    pub(super) fn count_damage(&self, share: &Share) {
        adjust(&self.recorded_damage, 0, u64::from(share.damage() != Damage::None));
    }

    /// Remembers a damaged share until the node stops.
    pub(super) fn count_unrecorded_damage(&self, share: &Share) {
        let mut unrecorded = self.unrecorded_damage.lock();
        if unrecorded.len() < MAX_UNRECORDED {
            unrecorded.insert(share.place().id);
        }
    }

    /// Call this with the share that a record had, once that record is replaced or removed.
    pub(super) fn forget_damage(&self, share: &Share) {
        adjust(&self.recorded_damage, u64::from(share.damage() != Damage::None), 0);
        self.unrecorded_damage.lock().remove(&share.place().id);
    }

    pub(super) fn is_damaged(&self, share: &Share) -> bool {
        share.damage() != Damage::None || self.unrecorded_damage.lock().contains(&share.place().id)
    }
}
