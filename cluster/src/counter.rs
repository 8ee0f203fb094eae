//! Choosing the counter of a new version. Nothing here does I/O.
//!
//! It must be above every counter that a write quorum has staged, or the new version could be hidden
//! by an older one. But if it passed whatever any node reports, a liar could use the counters up.

use std::time::SystemTime;

use crate::Quorums;
use crate::quorum::{Answers, members};

/// How far above the vouched counter a writer follows a claim without question.
pub(crate) const MAX_LEAP: u64 = 1 << 24;

/// Why there is no counter to give a new version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoCounter {
    /// More than z nodes vouch that the last one is taken.
    UsedUp,
    /// A claim is too high to pass, and too few nodes deny it. More answers may settle it.
    OpenClaim,
}

impl Quorums {
    /// The counter for a new version, given a quorum of answers.
    ///
    /// These answers meet any other quorum in t nodes. Each reports what that quorum staged, a later
    /// version, or the floor that a forgotten tombstone left. But only k of them are sure to be
    /// honest, and k may be z or fewer, so the vouched counter is not enough.
    pub(crate) fn next_counter(
        &self,
        answers: &Answers,
        now: SystemTime,
    ) -> Result<u64, NoCounter> {
        let highest_of_each = answers.iter().filter_map(|(_, answer)| answer.counters().max());
        let near = self.vouched(highest_of_each).unwrap_or(0).saturating_add(MAX_LEAP);

        // Being far ahead does not make a claim false: liars can lead writers up, leap by leap, and
        // then deny it. So a far claim is ignored only if enough nodes deny it.
        let claims = answers.iter().flat_map(|(_, answer)| answer.counters());
        let standing = claims.filter(|&claim| claim <= near || !self.disproves(answers, claim));
        let highest = standing.max().unwrap_or(0);

        if highest > near.max(half_of_the_counters(now)) {
            return Err(NoCounter::OpenClaim);
        }
        highest.checked_add(1).ok_or(NoCounter::UsedUp)
    }

    /// Whether the answers show that no quorum has staged a version with this counter.
    fn disproves(&self, answers: &Answers, counter: u64) -> bool {
        let below = members(answers).filter(|answer| answer.counters().max() < Some(counter));
        below.count() >= self.disproving()
    }
}

/// Nodes take counters up to their clocks' microseconds since 1970. A liar that leads a writer
/// halfway there leaves the other half, even on a node whose clock is years behind.
fn half_of_the_counters(now: SystemTime) -> u64 {
    let since_1970 = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since_1970.as_micros() / 2).unwrap_or(0)
}
