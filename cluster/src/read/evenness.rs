//! Telling slow nodes from one link that TCP shares unevenly. Nothing here does I/O, and time is an
//! argument.
//!
//! The nodes' speeds cannot tell the two apart, and on a shared link it only wastes bytes to go
//! around the slower ones. What differs is how long the read waits for a few nodes alone. On a shared
//! link those get all of it once the others are idle. Any m of d nodes have m/d of the bytes to send,
//! so they are alone for at most m/d of the time. If it is longer, their own links are the limit.

use std::time::Duration;

use tokio::time::Instant;

/// The part of the time, beyond m/d, for which m nodes may be alone. Below it, little is to be gained.
const LEEWAY: f64 = 0.1;

/// What is left of a credit when a window closes. A node can be behind by all the windows that are
/// open, so credit must last for about as many.
const CREDIT_KEPT: f64 = 7.0 / 8.0;

/// The least that the first verdict of "uneven" lasts. Each further one lasts twice as long, since
/// testing a true one again costs time.
const FIRST_SPELL: Duration = Duration::from_secs(10);
const LONGEST_SPELL: Duration = Duration::from_secs(600);

pub(super) struct Evenness {
    patience: Duration,
    /// How many nodes the read is using.
    d: usize,
    /// For each m from 1: the seconds that m nodes or fewer have been alone, beyond their due.
    /// Below 0 it is a credit.
    debts: Vec<f64>,
    counted_until: Option<Instant>,
    /// While the nodes count as uneven, the earliest time to test that again.
    uneven_until: Option<Instant>,
    next_spell: Duration,
}

impl Evenness {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            patience,
            d: 0,
            debts: Vec::new(),
            counted_until: None,
            uneven_until: None,
            next_spell: FIRST_SPELL,
        }
    }

    pub(super) fn is_uneven(&self) -> bool {
        self.uneven_until.is_some()
    }

    /// Notes how many nodes the read is using.
    pub(super) fn set_width(&mut self, d: usize, z: usize) {
        if self.d != d {
            self.d = d;
            // No z nodes can take on more than the next one does, so more than z must be fast.
            self.debts = vec![0.0; d.saturating_sub(z + 1)];
        }
    }

    /// Counts the time since the last call. `busy` says since when each busy node has been sending.
    pub(super) fn count(&mut self, mut busy: Vec<Instant>, round_trip: Duration, now: Instant) {
        let from = self.counted_until.replace(now).unwrap_or(now);
        if self.is_uneven() {
            return;
        }
        busy.sort_unstable();
        // The seconds for which more than m nodes were busy.
        let more_than =
            |m: usize| busy.get(m).map_or(0.0, |&since| (now - since.max(from)).as_secs_f64());
        // A lost packet holds one node up for a round trip or two.
        let patience = (self.patience + 2 * round_trip).as_secs_f64();
        let mut is_exceeded = false;
        for (m, debt) in (1..).zip(&mut self.debts) {
            let due = m as f64 / self.d as f64 + LEEWAY;
            *debt += more_than(0) - more_than(m) - due * more_than(0);
            // That is the debt of being alone throughout the patience.
            is_exceeded |= due < 1.0 && *debt > patience * (1.0 - due);
        }
        if is_exceeded {
            self.set_uneven(now);
        }
    }

    pub(super) fn window_closed(&mut self) {
        self.debts.iter_mut().filter(|debt| **debt < 0.0).for_each(|debt| *debt *= CREDIT_KEPT);
    }

    pub(super) fn set_uneven(&mut self, now: Instant) {
        if !self.is_uneven() {
            tracing::debug!("the nodes' speeds differ, so the faster ones are asked for more");
            self.uneven_until = Some(now + self.next_spell);
            self.next_spell = (2 * self.next_spell).min(LONGEST_SPELL);
            self.debts.fill(0.0);
        }
    }

    /// Takes the nodes for even again, if the verdict is old. Nothing else would show that it was
    /// wrong, since nodes that are all kept busy never have a link to themselves.
    pub(super) fn test_again_if_due(&mut self, now: Instant) {
        self.uneven_until.take_if(|until| *until <= now);
    }
}
