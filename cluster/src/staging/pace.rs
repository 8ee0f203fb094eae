//! How long a write waits for a node that holds up the others. Time is an argument.
//!
//! While a write waits for one node, the others catch up, and their own speed no longer shows. So
//! we remember how long a quorum needed for a batch before that. A node may take a few times as
//! long; what it takes beyond that comes out of its patience, which it earns back by keeping up.

use std::time::Duration;

/// How many times slower than a quorum a node may be, and still get its share.
const SLACK: u32 = 3;

/// The pace of one write. A stream is known by its place among the write's streams.
pub(crate) struct Pace {
    patience: Duration,
    /// The most that a quorum has lately needed for a batch.
    quorum: Duration,
    /// How much longer each node may hold the write up.
    credit: Vec<Duration>,
    /// The most that each node can earn back, beside its slack.
    limits: Vec<Duration>,
    /// Whether the last batch waited for a slow node, which hid the quorum's own speed.
    held_up: bool,
}

impl Pace {
    pub(crate) fn new(streams: usize, patience: Duration) -> Self {
        let limits = vec![patience; streams];
        Self { patience, quorum: Duration::ZERO, credit: limits.clone(), limits, held_up: false }
    }

    /// The node has only this much patience, until the limits are lifted.
    pub(crate) fn limit(&mut self, stream: usize, patience: Duration) {
        self.limits[stream] = self.patience.min(patience);
        self.credit[stream] = self.limits[stream];
    }

    /// Lets every node earn its whole patience back.
    pub(crate) fn lift_limits(&mut self) {
        self.limits.fill(self.patience);
    }

    /// A quorum accepted a batch after `waited`. Making the batch had taken `making`.
    pub(crate) fn quorum_took(&mut self, waited: Duration, making: Duration) {
        let remembered = if self.held_up { self.quorum } else { self.quorum * 7 / 8 };
        self.quorum = remembered.max(waited);
        self.held_up = false;
        for (credit, limit) in self.credit.iter_mut().zip(&self.limits) {
            let most = *limit + SLACK * self.quorum;
            *credit = most.min(*credit + SLACK * (self.quorum + making));
        }
    }

    /// How much longer than usual a node may be silent, since a question queues behind the batches.
    pub(crate) fn slack(&self) -> Duration {
        SLACK * self.quorum
    }

    /// How long after the quorum the node may take this batch.
    pub(crate) fn allowance(&self, stream: usize) -> Duration {
        self.credit[stream]
    }

    /// The node took the batch `late` after the quorum.
    pub(crate) fn charge(&mut self, stream: usize, late: Duration) {
        self.credit[stream] = self.credit[stream].saturating_sub(late);
        self.held_up = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends batches to a quorum and one straggler, which take these milliseconds for each and have
    /// room for six. Returns how many were sent before the straggler was dropped, if it was.
    fn dropped_after(quorum_ms: u64, straggler_ms: u64) -> Option<usize> {
        let mut pace = Pace::new(1, Duration::from_secs(2));
        let mut now = 0;
        let making = 1;
        // When each of the two finishes each batch.
        let mut done = [vec![0; 6], vec![0; 6]];
        for batch in 0..5000 {
            now += making;
            let [quorum_at, straggler_at] = [0, 1].map(|who| done[who][batch].max(now));
            pace.quorum_took(Duration::from_millis(quorum_at - now), Duration::from_millis(making));
            if straggler_at > quorum_at {
                let late = Duration::from_millis(straggler_at - quorum_at);
                if late > pace.allowance(0) {
                    return Some(batch);
                }
                pace.charge(0, late);
            }
            for (done, (at, cost)) in
                done.iter_mut().zip([(quorum_at, quorum_ms), (straggler_at, straggler_ms)])
            {
                done.push(done[batch + 5].max(at) + cost);
            }
            now = quorum_at.max(straggler_at);
        }
        None
    }

    #[test]
    fn a_node_that_is_a_little_slower_keeps_its_share_on_any_link() {
        for quorum_ms in [1, 40, 5000] {
            for percent in [100, 105, 200] {
                assert_eq!(dropped_after(quorum_ms, quorum_ms * percent / 100), None);
            }
        }
    }

    #[test]
    fn a_much_slower_node_is_dropped_soon() {
        assert_eq!(dropped_after(1, 1_000_000), Some(6));
        assert!(dropped_after(1, 100).is_some_and(|batches| batches < 40));
        assert!(dropped_after(40, 800).is_some_and(|batches| batches < 20));
    }
}
