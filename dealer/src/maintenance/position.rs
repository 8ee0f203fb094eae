//! How far a walk has come, in bytes of content, so that its time left can be told.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// One object's part in the position of a walk. However often the object is read, or if it is not read
/// at all, it counts for its size in the end.
#[derive(Default)]
pub(super) struct Position {
    size: u64,
    reached: AtomicU64,
    /// The sum over the walk's objects.
    walk: Arc<AtomicU64>,
}

impl Position {
    /// The position in another object of the same walk.
    pub(super) fn in_object(&self, size: u64) -> Self {
        Self { size, reached: AtomicU64::new(0), walk: self.walk.clone() }
    }

    pub(super) fn reach(&self, offset: u64) {
        let offset = offset.min(self.size);
        let before = self.reached.fetch_max(offset, Ordering::Relaxed);
        self.walk.fetch_add(offset.saturating_sub(before), Ordering::Relaxed);
    }

    pub(super) fn finish(&self) {
        self.reach(self.size);
    }

    pub(super) fn of_walk(&self) -> u64 {
        self.walk.load(Ordering::Relaxed)
    }
}
