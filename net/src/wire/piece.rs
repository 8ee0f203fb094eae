//! How many bytes may be queued at once in front of a link. Time is an argument.
//!
//! Whatever is sent next, such as a question or the answer to a ping, waits behind the *piece* that
//! is being written and behind what the kernel holds. So a piece is what the link carries in a
//! fraction of a second: small on a slow link, and large enough on a fast one to cost few system calls.

use std::time::Duration;

use tokio::time::Instant;

/// One TLS record.
const MIN_LEN: usize = 16 << 10;
const MAX_LEN: usize = 1 << 20;

/// The length is chosen so that about this many pieces leave in each period.
const PIECES: usize = 8;
const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct PieceLen {
    len: usize,
    period_began: Instant,
    written: usize,
}

impl PieceLen {
    pub(super) fn new(now: Instant) -> Self {
        Self { len: MIN_LEN, period_began: now, written: 0 }
    }

    pub(super) fn get(&self) -> usize {
        self.len
    }

    /// Notes a write, and gives the new length if that changed it.
    pub(super) fn wrote(&mut self, len: usize, now: Instant) -> Option<usize> {
        self.written += len;
        let elapsed = now.saturating_duration_since(self.period_began);
        let wanted = if elapsed >= PERIOD {
            let per_period = self.written as f64 / elapsed.div_duration_f64(PERIOD);
            (per_period as usize / PIECES).next_power_of_two()
        } else if self.written >= PIECES * self.len {
            2 * self.len
        } else {
            return None;
        };
        self.period_began = now;
        self.written = 0;
        let before = std::mem::replace(&mut self.len, wanted.clamp(MIN_LEN, MAX_LEN));
        (self.len != before).then_some(self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_follows_the_rate_up_and_down() {
        let mut now = Instant::now();
        let mut piece = PieceLen::new(now);
        for (rate, expected) in [
            (20e3, MIN_LEN..=MIN_LEN),
            (2e6, 256 << 10..=512 << 10),
            (1e9, MAX_LEN..=MAX_LEN),
            (20e3, MIN_LEN..=MIN_LEN),
        ] {
            for _ in 0..100 {
                now += Duration::from_secs_f64(piece.get() as f64 / rate);
                piece.wrote(piece.get(), now);
            }
            assert!(expected.contains(&piece.get()), "{} at {rate}", piece.get());
        }
    }
}
