//! Taking turns with a dealer, which fills a blank node unasked.
//!
//! Two repairs go through the same names in the same order, and would send every share twice. So ours
//! stands back for as long as the node keeps getting shares from a dealer.

use std::time::{Duration, Instant};

/// A dealer that has been quiet for less than this has not given up.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);

/// Nor has one that is within this many times its longest pause so far: a share counts only once it
/// is whole, and a large one takes long.
const PAUSES: u32 = 3;

/// What is known of the dealers' work on the node.
pub(super) struct Turns {
    dealer_repairs: u64,
    /// When that last rose, or else when we began to look.
    since: Instant,
    /// `None` until it has risen.
    longest_pause: Option<Duration>,
}

impl Turns {
    pub(super) fn new(dealer_repairs: u64, now: Instant) -> Self {
        Self { dealer_repairs, since: now, longest_pause: None }
    }

    /// Whether to leave the work to a dealer, given the node's latest count.
    pub(super) fn is_dealers_turn(&mut self, dealer_repairs: u64, now: Instant) -> bool {
        if dealer_repairs > self.dealer_repairs {
            self.longest_pause = self.longest_pause.max(Some(now - self.since));
            self.dealer_repairs = dealer_repairs;
            self.since = now;
        }
        let patience = self.longest_pause.map(|pause| LEAST_PATIENCE.max(PAUSES * pause));
        patience.is_some_and(|patience| now - self.since < patience)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dealer_has_the_turn_until_it_is_quiet_for_unusually_long() {
        let start = Instant::now();
        let mut turns = Turns::new(7, start);
        for (second, dealer_repairs, is_dealers) in [
            (1, 7, false),
            (2, 8, true),
            (11, 8, true),
            (12, 8, false),
            (102, 9, true),
            (401, 9, true),
            (402, 9, false),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(turns.is_dealers_turn(dealer_repairs, now), is_dealers, "{second}");
        }
    }
}
