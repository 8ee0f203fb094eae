//! Sizing a read's windows to the rate of its links.
//!
//! Large windows make requests cheap, and fill a fast and distant link. On a slow link they would take
//! minutes: the first bytes would be late, other calls would queue behind them, and a cut connection
//! would lose them. So the data in flight is about what arrived in the last few seconds. That starts
//! small, and doubles with each round trip.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::job::Job;
use crate::Cluster;

/// Windows under way or waiting. At their largest they cover the round trip of a fast, distant link.
pub(super) const WINDOWS_AHEAD: u64 = 6;

/// In this time, what has arrived comes to count for 1/e.
const MEMORY: Duration = Duration::from_secs(4);

/// The least content in a window: one stripe of the default size.
const MIN_WINDOW_BYTES: f64 = (256 << 10) as f64;

/// What has lately arrived for all the reads of one client. They share its links, and a new read
/// need not start small if the last one was fast.
#[derive(Default)]
pub(crate) struct Arrivals(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    /// Share bytes, as of `updated`.
    bytes: f64,
    updated: Option<Instant>,
    reads: usize,
}

impl Recent {
    fn add(&mut self, bytes: usize, now: Instant) {
        let elapsed = now - self.updated.replace(now).unwrap_or(now);
        self.bytes = self.bytes * (-elapsed.div_duration_f64(MEMORY)).exp() + bytes as f64;
    }

    /// The bytes for the next window of one of the reads.
    fn window_bytes(&mut self, now: Instant) -> usize {
        self.add(0, now);
        let windows = WINDOWS_AHEAD as usize * self.reads.max(1);
        (self.bytes / windows as f64).max(MIN_WINDOW_BYTES) as usize
    }
}

/// The first `wanted` of `stripes`, which lose them. A short rest goes with them, since it may be no
/// more than a closing stripe.
fn take(stripes: &mut Range<u64>, wanted: u64) -> Range<u64> {
    let start = stripes.start;
    let is_rest_short = stripes.end - start <= wanted.saturating_add(1);
    stripes.start = if is_rest_short { stripes.end } else { start + wanted };
    start..stripes.start
}

/// Cuts the job's windows, which have the largest size, into ones that suit the rate.
pub(super) struct Cutter {
    cluster: Arc<Cluster>,
    /// How many of the job's windows have been begun.
    begun: u64,
    /// What is left of the last of those.
    rest: Range<u64>,
}

impl Cutter {
    pub(super) fn new(job: &Job) -> Self {
        job.cluster.arrivals.0.lock().reads += 1;
        Self { cluster: job.cluster.clone(), begun: 0, rest: 0..0 }
    }

    /// Notes that a window has arrived, with so many share bytes.
    pub(super) fn arrived(&self, bytes: usize, now: Instant) {
        self.cluster.arrivals.0.lock().add(bytes, now);
    }

    /// The stripes of the next window, or `None` after the last.
    pub(super) fn next(&mut self, job: &Job, now: Instant) -> Option<Range<u64>> {
        let bytes = self.cluster.arrivals.0.lock().window_bytes(now);
        self.next_of(job, bytes.div_ceil(job.layout.stripe_size()) as u64)
    }

    /// The same at the largest size.
    pub(super) fn next_whole(&mut self, job: &Job) -> Option<Range<u64>> {
        self.next_of(job, u64::MAX)
    }

    fn next_of(&mut self, job: &Job, stripes: u64) -> Option<Range<u64>> {
        if self.is_done(job) {
            return None;
        }
        if self.rest.is_empty() {
            self.rest = job.stripes_of(self.begun);
            self.begun += 1;
        }
        Some(take(&mut self.rest, stripes))
    }

    pub(super) fn is_done(&self, job: &Job) -> bool {
        self.rest.is_empty() && self.begun >= job.windows()
    }
}

impl Drop for Cutter {
    fn drop(&mut self) {
        self.cluster.arrivals.0.lock().reads -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window of one of `reads`, in KiB, after a minute at `megabits` a second.
    fn window_at(megabits: usize, reads: usize) -> usize {
        let start = Instant::now();
        let mut recent = Recent { reads, ..Recent::default() };
        for tenth in 0..=600 {
            recent.add(megabits * 12_500, start + tenth * Duration::from_millis(100));
        }
        recent.window_bytes(start + Duration::from_secs(60)) >> 10
    }

    #[test]
    fn windows_follow_the_rate_and_reads_share_it() {
        assert_eq!(window_at(0, 1), 256);
        assert_eq!(window_at(1, 1), 256);
        assert!((700..900).contains(&window_at(10, 1)));
        assert!((7000..9000).contains(&window_at(100, 1)));
        assert_eq!(window_at(100, 10), window_at(10, 1));
    }

    #[test]
    fn cutting_loses_no_stripe_and_leaves_none_alone_at_the_end() {
        for (wanted, expected) in [(1, &[1, 1, 1, 1, 1, 1, 2][..]), (3, &[3, 3, 2]), (7, &[8])] {
            let mut stripes = 16..24;
            for &len in expected {
                let start = stripes.start;
                assert_eq!(take(&mut stripes, wanted), start..start + len);
            }
            assert!(stripes.is_empty());
        }
    }
}
