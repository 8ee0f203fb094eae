//! Remembering a node that holds operations up. Nothing here does I/O, and time is an argument.
//!
//! A node whose disk stalls still answers questions, so it does not count as silent. It gets some
//! patience, but not afresh for each operation: the time that it costs is a *debt*, which stands
//! until the node is prompt again. With its patience used up it is *stalling*.
//!
//! A stalling node is still sent every lookup and share, and only the waiting for it stops. So it
//! counts towards a quorum whenever it is needed, and each call is a trial that costs nobody any time.

use std::time::Duration;

use tokio::time::Instant;

/// How many times the write patience a node gets for work on its disk.
pub(crate) const BUSY_FACTOR: u32 = 10;

/// What a node is waited for. Each has its own debt, since a node can be prompt in one and stall in
/// the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Duty {
    /// Saying what it holds of a name.
    Answer,
    /// Taking a share's bytes as fast as the others do.
    Receive,
    /// Getting a share onto its disk, after the last byte.
    Store,
    /// Committing a version, or giving one up.
    Commit,
    /// Coming back after its connection broke. A node that was merely down owes this too, so it does
    /// not count as stalling.
    Return,
}

#[derive(Default, Clone, Copy)]
struct Debt {
    owed: Duration,
    /// Operations that wait at the same time are one delay, which must be counted once.
    counted_until: Option<Instant>,
}

/// The debts of one node.
pub(crate) struct Debts {
    write_patience: Duration,
    by_duty: [Debt; 5],
}

impl Debts {
    pub(crate) fn new(write_patience: Duration) -> Self {
        Self { write_patience, by_duty: Default::default() }
    }

    /// How much longer the node may be waited for. Zero if it is stalling.
    pub(crate) fn credit(&self, duty: Duty) -> Duration {
        let factor = if duty == Duty::Answer { 1 } else { BUSY_FACTOR };
        (factor * self.write_patience).saturating_sub(self.by_duty[duty as usize].owed)
    }

    /// Whether the node is stalling at any duty.
    pub(crate) fn is_any_overdue(&self) -> bool {
        let duties = [Duty::Answer, Duty::Receive, Duty::Store, Duty::Commit];
        duties.into_iter().any(|duty| self.credit(duty).is_zero())
    }

    /// The node held an operation up from `since` until `now`.
    pub(crate) fn charge(&mut self, duty: Duty, since: Instant, now: Instant) {
        let debt = &mut self.by_duty[duty as usize];
        let since = debt.counted_until.map_or(since, |counted| counted.max(since));
        debt.owed += now.saturating_duration_since(since);
        debt.counted_until = debt.counted_until.max(Some(now));
    }

    /// The node has no patience left.
    pub(crate) fn use_up(&mut self, duty: Duty) {
        self.by_duty[duty as usize].owed += self.credit(duty);
    }

    /// The node was prompt.
    pub(crate) fn clear(&mut self, duty: Duty) {
        self.by_duty[duty as usize].owed = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn delays_add_up_until_the_node_is_prompt_at_that_duty() {
        let start = Instant::now();
        let mut debts = Debts::new(SECOND);
        debts.charge(Duty::Commit, start, start + 6 * SECOND);
        assert_eq!(debts.credit(Duty::Commit), 4 * SECOND);
        debts.charge(Duty::Commit, start + 60 * SECOND, start + 66 * SECOND);
        debts.clear(Duty::Store);
        assert_eq!(debts.credit(Duty::Commit), Duration::ZERO);
        assert_eq!(debts.credit(Duty::Answer), SECOND);
        debts.clear(Duty::Commit);
        assert_eq!(debts.credit(Duty::Commit), 10 * SECOND);
    }

    #[test]
    fn one_delay_of_many_writes_counts_once() {
        let start = Instant::now();
        let mut debts = Debts::new(SECOND);
        for _ in 0..100 {
            debts.charge(Duty::Store, start, start + 2 * SECOND);
        }
        assert_eq!(debts.credit(Duty::Store), 8 * SECOND);
    }
}
