//! The pauses between tries to reach a node that was lost.

use std::time::Duration;

use tokio::time::{Instant, sleep};

const FIRST_PAUSE: Duration = Duration::from_millis(25);

/// A node that is back is noticed within this time.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The tries of one outage.
pub(crate) struct Retry {
    began: Instant,
    pause: Duration,
}

impl Retry {
    pub(crate) fn begin() -> Self {
        Self { began: Instant::now(), pause: Duration::ZERO }
    }

    /// Waits until the next try. `false` if the outage has outlasted `patience`. There is always a
    /// first try, at once, since a connection may be cut while its node is fine.
    pub(crate) async fn next(&mut self, patience: Duration) -> bool {
        if !self.pause.is_zero() {
            let left = patience.saturating_sub(self.began.elapsed());
            if left.is_zero() {
                return false;
            }
            sleep(self.pause.min(left)).await;
        }
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        true
    }
}
