//! When each staged version was last worked on. A repair erases one only if it has long been idle.
//!
//! This is kept in memory. A node that restarts reports the time since it stored the version, until
//! the next sign of life. That does no harm, since a repair needs every holder to call it idle.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use staircase_proto::Name;
use staircase_proto::v1::{Holding, Version};

use super::record::Record;

/// It has at most one entry for each record that is not committed. Change it under the name's lock.
#[derive(Default)]
pub(super) struct Activity {
    last_seen_ms: Mutex<BTreeMap<(Name, Version), u64>>,
}

fn key(record: &Record) -> (Name, Version) {
    (record.manifest.name().clone(), record.version())
}

impl Activity {
    pub(super) fn note(&self, record: &Record, now_ms: u64) {
        if !record.state.committed {
            self.last_seen_ms.lock().insert(key(record), now_ms);
        }
    }

    /// Call this when a record is committed or removed.
    pub(super) fn forget(&self, record: &Record) {
        self.last_seen_ms.lock().remove(&key(record));
    }

    /// A staged version as a caller is told of it. Its age counts from its last use, so that the
    /// repairs of every release leave work in progress alone.
    pub(super) fn holding(&self, record: &Record, now_ms: u64) -> Holding {
        let mut holding = record.holding(now_ms);
        if let Some(&seen_ms) = self.last_seen_ms.lock().get(&key(record)) {
            holding.age_ms = holding.age_ms.min(now_ms.saturating_sub(seen_ms));
        }
        holding
    }
}
