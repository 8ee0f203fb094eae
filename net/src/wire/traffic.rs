//! What has moved to and from one peer, and how long that lets a wait for it last.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::meter::{Counts, Meter};

/// Bytes a second that a peer must move, on average, to be waited for beyond the usual time. It
/// keeps a trickle from holding a caller, or a server's place, for ever.
const FLOOR_RATE: f64 = 512.0;

/// Calls take turns on a connection. One that has had no turn while this much moved is not queued
/// behind the others, but stuck.
const MAX_AHEAD: u64 = 64 << 20;

/// The traffic of all connections to one peer, past and present. Clones see the same.
#[derive(Clone, Default)]
pub struct Traffic(Arc<Mutex<Meters>>);

#[derive(Default)]
struct Meters {
    open: Vec<Arc<Meter>>,
    closed: Totals,
}

#[derive(Default, Clone, Copy)]
struct Totals {
    sent: u64,
    received: u64,
    progress: u64,
    progress_at: Option<Instant>,
    arrived_at: Option<Instant>,
    busy_until: Option<Instant>,
    alive_at: Option<Instant>,
}

impl Totals {
    fn plus(self, counts: &Counts) -> Self {
        Self {
            sent: self.sent + counts.sent,
            received: self.received + counts.received,
            progress: self.progress + counts.progress,
            progress_at: self.progress_at.max(counts.progress_at),
            arrived_at: self.arrived_at.max(counts.arrived_at),
            busy_until: self.busy_until.max(counts.busy_until()),
            alive_at: self.alive_at.max(Some(counts.alive_at())),
        }
    }
}

impl Traffic {
    pub(crate) fn add(&self, meter: Arc<Meter>) {
        let Meters { open, closed } = &mut *self.0.lock();
        for meter in open.extract_if(.., |meter| meter.is_closed()) {
            *closed = meter.sample(|counts| closed.plus(counts));
        }
        open.push(meter);
    }

    /// This asks the kernel, at the cost of a system call for each connection.
    fn totals(&self) -> Totals {
        let meters = self.0.lock();
        let add = |totals: Totals, meter: &Arc<Meter>| meter.sample(|counts| totals.plus(counts));
        meters.open.iter().fold(meters.closed, add)
    }

    /// Bytes that the peer's machine has acknowledged, with those of TLS and HTTP/2.
    pub fn bytes_sent(&self) -> u64 {
        self.totals().sent
    }

    /// Bytes read from the peer, with those of TLS and HTTP/2.
    pub fn bytes_received(&self) -> u64 {
        self.totals().received
    }

    /// When a transfer last made progress, in either direction. Pings and small calls do not count,
    /// and time spent waiting for our own limit on the rate does.
    pub fn last_moved(&self) -> Option<Instant> {
        self.totals().progress_at
    }

    /// When bytes last arrived in bulk.
    pub fn last_arrived(&self) -> Option<Instant> {
        self.totals().arrived_at
    }

    /// Until when a transfer explains why the peer has not answered: [`last_moved`](Self::last_moved),
    /// and on a link that is full or loses packets, up to 25 seconds more. It may be in the future.
    pub fn busy_until(&self) -> Option<Instant> {
        self.totals().busy_until
    }

    /// When the peer last gave any sign of life. `None` if it was never connected to.
    pub fn last_alive(&self) -> Option<Instant> {
        self.totals().alive_at
    }

    /// Notes that a question is about to be sent. What is still ahead of it is progress as it leaves.
    pub fn ask(&self) {
        for meter in &self.0.lock().open {
            meter.sample(Counts::asked);
        }
    }

    /// Begins a wait for the peer.
    pub fn wait(&self) -> Wait {
        let meters = self.0.lock();
        let open: u64 = meters.open.iter().map(|meter| meter.counts.lock().progress).sum();
        let progress_before = meters.closed.progress + open;
        Wait { traffic: self.clone(), began: Instant::now(), progress_before }
    }
}

/// A wait for a peer, whose deadline is put off while bytes move.
#[derive(Clone)]
pub struct Wait {
    traffic: Traffic,
    began: Instant,
    progress_before: u64,
}

impl Wait {
    /// The bytes of progress since the wait began.
    pub fn moved(&self) -> u64 {
        self.traffic.totals().progress.saturating_sub(self.progress_before)
    }

    /// When to give up, as things stand: `limit` after the wait began, or after the last progress.
    pub fn deadline(&self, limit: Duration) -> Instant {
        let totals = self.traffic.totals();
        let moved = totals.progress.saturating_sub(self.progress_before);
        counted_from(self.began, totals.busy_until, moved) + limit
    }

    /// Completes at the [`deadline`](Self::deadline).
    pub async fn until_stalled(self, limit: Duration) {
        let mut deadline = self.began + limit;
        while Instant::now() < deadline {
            tokio::time::sleep_until(deadline).await;
            deadline = self.deadline(limit);
        }
    }
}

/// From when the limit of a wait counts, if `moved` bytes have moved since it `began`.
fn counted_from(began: Instant, busy_until: Option<Instant>, moved: u64) -> Instant {
    match busy_until {
        Some(busy_until) if moved <= MAX_AHEAD => {
            let earned = Duration::from_secs_f64(moved as f64 / FLOOR_RATE);
            busy_until.clamp(began, began + earned)
        }
        _ => began,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_puts_a_deadline_off_unless_it_is_a_trickle_or_passes_the_call_by() {
        let began = Instant::now();
        let after = |seconds| began + Duration::from_secs(seconds);
        assert_eq!(counted_from(began, None, 0), began);
        assert_eq!(counted_from(began, Some(after(100)), 1 << 20), after(100));
        assert_eq!(counted_from(began, Some(after(100)), 1024), after(2));
        assert_eq!(counted_from(began, Some(after(100)), MAX_AHEAD + 1), began);
        assert_eq!(counted_from(after(5), Some(began), 0), after(5));
    }
}
