//! What the node knows of its own state. It is kept in memory: a start counts again, and the
//! scrubber and readers find the damage again.

use std::collections::HashSet;

use parking_lot::Mutex;
use staircase_proto::Name;
use staircase_proto::v1::{StatusResponse, Version};

use super::Store;
use crate::Error;

/// Damaged shares that are remembered. A node with more needs a new disk.
const MAX_DAMAGED: usize = 10_000;

#[derive(Default)]
pub(super) struct Health {
    /// Current objects with a share here, and the bytes of all shares.
    totals: Mutex<(u64, u64)>,
    damaged: Mutex<HashSet<(Name, Version)>>,
}

impl Health {
    /// Notes a change in whether a name is such an object, and in the length of one share.
    pub(super) fn count(&self, before: (bool, u64), after: (bool, u64)) {
        let (objects, bytes) = &mut *self.totals.lock();
        *objects = objects.saturating_add(after.0.into()).saturating_sub(before.0.into());
        *bytes = bytes.saturating_add(after.1).saturating_sub(before.1);
    }

    /// Passes `error` on, and remembers the share if it is about damage.
    pub(super) fn note(&self, name: &Name, version: Version, error: Error) -> Error {
        let mut damaged = self.damaged.lock();
        let rotten = matches!(error, Error::Damaged(_)) && damaged.len() < MAX_DAMAGED;
        if rotten && damaged.insert((name.clone(), version)) {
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
    /// The fields of the node's status that are about its data.
    pub(crate) fn status(&self) -> Result<StatusResponse, Error> {
        let ((objects, bytes), damaged) =
            (*self.health.totals.lock(), self.health.damaged.lock().len() as u64);
        Ok(StatusResponse {
            objects,
            bytes,
            free_bytes: self.space.free()?,
            damaged,
            ..Default::default()
        })
    }
}
