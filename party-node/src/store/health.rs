//! What the node knows of its own state. It is kept in memory: a start counts again, and the
//! scrubber and readers find the damage again.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use staircase_proto::Name;
use staircase_proto::v1::{StatusResponse, Version};

use super::Store;
use crate::Error;

/// Damaged shares that are remembered. A node with more needs a new disk.
const MAX_DAMAGED: usize = 10_000;

#[derive(Default)]
pub(super) struct Health {
    /// Current objects with a share here.
    objects: AtomicU64,
    /// The bytes of all shares.
    bytes: AtomicU64,
    damaged: Mutex<HashSet<(Name, Version)>>,
    found: Counter,
}

/// A record that rots while the node runs can put a total out, but not below zero.
fn change(total: &AtomicU64, before: u64, after: u64) {
    let apply = |total: u64| Some(total.saturating_add(after).saturating_sub(before));
    let _ = total.fetch_update(Relaxed, Relaxed, apply);
}

impl Health {
    /// Notes a change in whether a name's current version has a share here.
    pub(super) fn count_object(&self, before: bool, after: bool) {
        change(&self.objects, before.into(), after.into());
    }

    /// Notes a change in the length of one share.
    pub(super) fn count_bytes(&self, before: u64, after: u64) {
        change(&self.bytes, before, after);
    }

    /// Passes `error` on, and remembers the share if it is about damage.
    pub(super) fn note(&self, name: &Name, version: Version, error: Error) -> Error {
        let mut damaged = self.damaged.lock();
        let rotten = matches!(error, Error::Damaged(_)) && damaged.len() < MAX_DAMAGED;
        if rotten && damaged.insert((name.clone(), version)) {
            self.found.inc();
            tracing::warn!(%name, %version, %error, "found damage");
        }
        error
    }

    pub(super) fn is_damaged(&self, name: &Name, version: Version) -> bool {
        self.damaged.lock().contains(&(name.clone(), version))
    }

    pub(super) fn clear(&self, name: &Name, version: Version) {
        self.damaged.lock().remove(&(name.clone(), version));
    }
}

impl Store {
    /// Whether a sync has failed, after which the node takes no writes.
    pub(crate) fn has_failed(&self) -> bool {
        self.db.has_failed() || self.slots.has_failed() || self.shares.has_failed()
    }

    pub(crate) fn damage_found(&self) -> Counter {
        self.health.found.clone()
    }

    /// The fields of the node's status that are about its data.
    pub(crate) fn status(&self) -> Result<StatusResponse, Error> {
        Ok(StatusResponse {
            objects: self.health.objects.load(Relaxed),
            bytes: self.health.bytes.load(Relaxed),
            free_bytes: self.disk.volume().free_bytes()?,
            read_only: self.has_failed() || self.admit(0).is_err(),
            damaged: self.health.damaged.lock().len() as u64,
            ..Default::default()
        })
    }
}
