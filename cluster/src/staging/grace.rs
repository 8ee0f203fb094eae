//! How long a write that has its quorum waits for a node that it has lost. Time is an argument.
//!
//! Going on without the node costs a repair later, which reads the whole object. So the longer a
//! write has run, the longer it is worth waiting.

use std::time::Duration;

/// A write waits this many times the write patience for each batch that it has sent.
const PATIENCES_PER_BATCH: usize = 2;

/// The most that those add up to. By default it is time enough for a node's process to restart.
const MOST_PATIENCES: usize = 10;

/// A write waits one more second for each this many that it has been at work.
const WORK_PER_WAIT: u32 = 2;

/// How a node is absent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Absence {
    /// Its connection broke, as it does in a restart.
    Lost,
    /// Nothing comes from it. That may be for good, and it has had its patience by now.
    Silent,
}

/// The grace that one write gives.
#[derive(Clone, Copy)]
pub(super) struct Grace {
    pub(super) write_patience: Duration,
    pub(super) batches: usize,
    /// How long the write has run, less its waits for absent nodes.
    pub(super) at_work: Duration,
}

impl Grace {
    /// How long a node may be absent in all, during this write. `credit` is what earlier writes have
    /// left it, so that a node which is always being lost does not hold up every one.
    pub(super) fn for_node(&self, absence: Absence, credit: Duration) -> Duration {
        let patiences = MOST_PATIENCES.min(self.batches.saturating_mul(PATIENCES_PER_BATCH)) as u32;
        let for_a_restart = match absence {
            Absence::Lost => credit.min(self.write_patience * patiences),
            Absence::Silent => Duration::ZERO,
        };
        for_a_restart + self.at_work / WORK_PER_WAIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grace_grows_with_the_work_done() {
        let seconds = |absence, batches, at_work, credit| {
            let grace = Grace {
                write_patience: Duration::from_secs(1),
                batches,
                at_work: Duration::from_secs(at_work),
            };
            grace.for_node(absence, Duration::from_secs(credit)).as_secs()
        };
        assert_eq!(seconds(Absence::Lost, 1, 0, 20), 2);
        assert_eq!(seconds(Absence::Lost, 1000, 0, 20), 10);
        assert_eq!(seconds(Absence::Lost, 1000, 120, 20), 70);
        assert_eq!(seconds(Absence::Lost, 1000, 120, 0), 60);
        assert_eq!(seconds(Absence::Silent, 1000, 0, 20), 0);
        assert_eq!(seconds(Absence::Silent, 1000, 120, 20), 60);
    }
}
