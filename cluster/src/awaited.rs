//! Which nodes operations are waiting for, so that a display of progress can name them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::NodeNumber;
use tokio::time::Instant;

use crate::Cluster;

/// When each of the waits for one node began.
#[derive(Default, Clone)]
pub(crate) struct Waits(Arc<Mutex<Vec<Instant>>>);

/// A node counts as awaited until this is dropped.
pub struct Awaited {
    waits: Waits,
    since: Instant,
}

impl Waits {
    pub(crate) fn begin(&self) -> Awaited {
        let since = Instant::now();
        self.0.lock().push(since);
        Awaited { waits: self.clone(), since }
    }

    fn longest(&self) -> Option<Duration> {
        self.0.lock().iter().map(Instant::elapsed).max()
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let mut waits = self.waits.0.lock();
        if let Some(place) = waits.iter().position(|since| *since == self.since) {
            waits.swap_remove(place);
        }
    }
}

impl Cluster {
    /// The nodes that hold a transfer up now, and for how long each has done so.
    pub fn awaited_nodes(&self) -> Vec<(NodeNumber, Duration)> {
        self.links.iter().filter_map(|link| Some((link.number, link.waits.longest()?))).collect()
    }
}
