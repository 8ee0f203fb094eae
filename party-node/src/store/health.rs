//! What the node knows of its own state. It is kept in memory: a start counts again, and the
//! scrubber and readers find the damage again.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use staircase_proto::Name;
use staircase_proto::v1::Version;

use super::record::Record;
use crate::error::Error;

/// Damaged shares that are remembered. A node with more needs a new disk.
const MAX_DAMAGED: usize = 10_000;

#[derive(Default)]
pub(super) struct Health {
    /// Current objects with a share here.
    objects: AtomicU64,
    /// The bytes of all shares.
    bytes: AtomicU64,
    damaged: Mutex<BTreeSet<(Name, Version)>>,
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
        self.damaged.lock().len() as u64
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

    /// Passes `error` on, and remembers the share if it is about damage.
    pub(super) fn note_damage(&self, name: &Name, version: Version, error: Error) -> Error {
        if !matches!(error, Error::Damaged(_)) {
            return error;
        }
        let mut damaged = self.damaged.lock();
        if damaged.len() < MAX_DAMAGED && damaged.insert((name.clone(), version)) {
            self.damage_found.inc();
            tracing::warn!(%name, %version, %error, "found damage");
        }
        error
    }

    pub(super) fn is_damaged(&self, name: &Name, version: Version) -> bool {
        self.damaged.lock().contains(&(name.clone(), version))
    }

    pub(super) fn clear_damage(&self, name: &Name, version: Version) {
        self.damaged.lock().remove(&(name.clone(), version));
    }
}
