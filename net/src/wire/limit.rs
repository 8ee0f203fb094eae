//! One rate, shared by any number of sockets and by both of their directions.
//!
//! A socket moves a *turn* of bytes and pays afterwards, by waiting until all turns that were taken
//! before it have been paid for. So busy sockets take equal turns, and a small call on a quiet socket
//! does not wait at all.

use std::num::NonZeroU64;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

/// A turn takes about this long at the full rate, within the bounds below.
const TURNS_PER_SECOND: u64 = 100;
/// Two full packets.
const MIN_TURN: u64 = 2896;
const MAX_TURN: u64 = 256 << 10;

/// How much unused time may be made up for. Timers are late, and that must not lower the rate.
const MAX_SAVED: Duration = Duration::from_millis(100);

/// A limit on bytes a second. Clones share it.
#[derive(Debug, Clone)]
pub struct Limiter {
    rate: NonZeroU64,
    /// When all the bytes so far will have been paid for.
    paid_at: Arc<Mutex<Instant>>,
}

impl Limiter {
    /// A limit of `rate` bytes a second.
    pub fn new(rate: NonZeroU64) -> Self {
        Self { rate, paid_at: Arc::new(Mutex::new(Instant::now())) }
    }

    /// Bytes a second.
    pub fn rate(&self) -> u64 {
        self.rate.get()
    }

    fn turn_len(&self) -> usize {
        (self.rate.get() / TURNS_PER_SECOND).clamp(MIN_TURN, MAX_TURN) as usize
    }

    /// Says when `len` bytes, which have just moved, will have been paid for.
    fn charge(&self, len: usize, now: Instant) -> Instant {
        let mut paid_at = self.paid_at.lock();
        let earliest = now.checked_sub(MAX_SAVED).unwrap_or(now);
        let cost = Duration::from_secs_f64(len as f64 / self.rate.get() as f64);
        *paid_at = earliest.max(*paid_at) + cost;
        *paid_at
    }
}

/// The turns of one direction of one socket.
pub(super) struct Turns {
    limiter: Limiter,
    /// Bytes that have moved, and are not yet a whole turn.
    unpaid: usize,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Turns {
    pub(super) fn new(limiter: Limiter) -> Self {
        Self { limiter, unpaid: 0, pause: None }
    }

    /// Waits for the next turn, and says how many bytes may move in it.
    pub(super) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<usize> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(cx));
            self.pause = None;
        }
        Poll::Ready(self.limiter.turn_len())
    }

    /// Notes that `len` bytes moved. If the next must wait, says until when.
    pub(super) fn moved(&mut self, len: usize, now: Instant) -> Option<Instant> {
        self.unpaid += len;
        if self.unpaid < self.limiter.turn_len() {
            return None;
        }
        let paid_at = self.limiter.charge(std::mem::take(&mut self.unpaid), now);
        self.pause = (paid_at > now).then(|| Box::pin(tokio::time::sleep_until(paid_at)));
        self.pause.is_some().then_some(paid_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_sockets_share_the_rate_equally_and_a_pause_saves_little_up() {
        let limiter = Limiter::new(NonZeroU64::new(600_000).unwrap());
        let start = Instant::now() + Duration::from_secs(3600);
        let mut next_turn = [start; 6];
        let mut moved = [0; 6];
        loop {
            let (socket, now) = (0..).zip(next_turn).min_by_key(|(_, at)| *at).unwrap();
            if now >= start + Duration::from_secs(10) {
                break;
            }
            moved[socket] += limiter.turn_len();
            next_turn[socket] = limiter.charge(limiter.turn_len(), now).max(now);
        }
        assert!(moved.iter().all(|moved| (990_000..1_080_000).contains(moved)), "{moved:?}");
        assert!(moved.iter().sum::<usize>() < 6_120_000);
    }
}
