//! What a display of progress needs: a transfer's rate, its time left, and whom it waits for.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use staircase_proto::v1;

use crate::Client;
use crate::status::DEALER_PATIENCE;

/// What is done this soon after the start has only filled buffers, and says nothing of the link.
const FILLING: Duration = Duration::from_secs(1);

/// The rate is that of about the last so long.
const SPAN: Duration = Duration::from_secs(30);

/// The least time between two samples, which bounds their number.
const SPACING: Duration = Duration::from_millis(500);

/// Estimates the rate of a transfer and the time that it has left, from how far it has come.
///
/// Over a slow link, bytes come in lumps that are many seconds apart. The estimate holds steady
/// between those, and falls once the next is overdue.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// let start = Instant::now();
/// let mut progress = staircase_client::Progress::new(start);
/// progress.update(5_000, start + Duration::from_secs(5));
/// assert_eq!(progress.bytes_per_second(), Some(1_000.0));
/// assert_eq!(progress.time_left(25_000), Some(Duration::from_secs(20)));
/// ```
#[derive(Debug, Clone)]
pub struct Progress {
    started: Instant,
    /// Moments at which the count had grown, and the counts. It is never empty.
    samples: VecDeque<(Instant, u64)>,
    done: u64,
    now: Instant,
}

impl Progress {
    /// For a transfer that begins `now`.
    pub fn new(now: Instant) -> Self {
        Self { started: now, samples: VecDeque::from([(now, 0)]), done: 0, now }
    }

    /// Notes that `done` bytes are done in all. Call it every second or so, even if that has not grown.
    pub fn update(&mut self, done: u64, now: Instant) {
        self.done = done;
        self.now = now;
        let Some(&(last_at, last_done)) = self.samples.back() else { return };
        if done <= last_done {
            return;
        }
        if now.duration_since(self.started) < FILLING {
            self.samples.clear();
        } else if now.duration_since(last_at) < SPACING {
            return;
        }
        self.samples.push_back((now, done));
        while self.samples.len() > 2 && now.duration_since(self.samples[1].0) > SPAN {
            self.samples.pop_front();
        }
    }

    /// The recent rate, or `None` if it is too early to tell.
    pub fn bytes_per_second(&self) -> Option<f64> {
        let (first_at, first_done) = *self.samples.front()?;
        let (last_at, last_done) = *self.samples.back()?;
        let covered = last_at.duration_since(first_at);
        let usual_gap = covered.checked_div(self.samples.len() as u32 - 1)?;
        let overdue = self.now.duration_since(last_at).saturating_sub(usual_gap);
        Some((last_done - first_done) as f64 / (covered + overdue).as_secs_f64())
    }

    /// How long it will take at that rate until `total` bytes are done.
    pub fn time_left(&self, total: u64) -> Option<Duration> {
        let left = total.saturating_sub(self.done);
        Duration::try_from_secs_f64(left as f64 / self.bytes_per_second()?).ok()
    }
}

/// A node that a transfer is waiting for, because it is down or behind the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct AwaitedNode {
    /// Its number, from 1.
    pub node: usize,
    /// How long the wait has lasted so far.
    pub waited: Duration,
}

impl Client {
    /// The nodes that this client and its clones are waiting for just now: in reads, and in whatever
    /// a `Dealer` that was made from it does. It asks nobody.
    pub fn awaited_nodes(&self) -> Vec<AwaitedNode> {
        let waits = self.cluster.awaited_nodes().into_iter();
        waits.map(|(node, waited)| AwaitedNode { node: node.get(), waited }).collect()
    }

    /// The same for puts by way of the dealer, which it asks. The answer covers all of the dealer's
    /// transfers, whoever began them. It is `None` if the dealer does not say, as 0.1.0 does not.
    pub async fn nodes_awaited_by_dealer(&self) -> Option<Vec<AwaitedNode>> {
        let (_, mut dealer) = self.dealer().ok()?;
        let call = dealer.describe(v1::DescribeRequest {});
        let reply = tokio::time::timeout(DEALER_PATIENCE, call).await.ok()?.ok()?;
        let from_wire = |awaited: v1::AwaitedNode| AwaitedNode {
            node: awaited.node as usize,
            waited: Duration::from_millis(awaited.waited_ms),
        };
        Some(reply.into_inner().awaited.into_iter().map(from_wire).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_leaves_out_buffers_holds_between_lumps_and_falls_in_a_stall() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut progress = Progress::new(start);
        // Buffers take 10,000 bytes at once, and the link 1,000 in each 20 seconds.
        for second in 0..=119 {
            progress.update(10_000 + second / 20 * 1_000, at(second));
            assert_eq!(progress.bytes_per_second(), (second >= 20).then_some(50.0), "{second}");
        }
        assert_eq!(progress.time_left(20_000), Some(Duration::from_secs(100)));
        assert_eq!(progress.time_left(0), Some(Duration::ZERO));

        progress.update(15_000, at(300));
        assert!(progress.bytes_per_second().unwrap() < 10.0);
        assert_eq!(progress.time_left(u64::MAX).map(|left| left.as_secs() > 1 << 60), Some(true));
    }

    #[test]
    fn the_rate_follows_a_change_and_samples_stay_few() {
        let start = Instant::now();
        let mut progress = Progress::new(start);
        let mut done = 0;
        for tick in 0..10_000 {
            done += if tick < 5_000 { 1 } else { 10 };
            progress.update(done, start + Duration::from_millis(10 * tick));
        }
        assert_eq!(progress.bytes_per_second().map(f64::round), Some(1_000.0));
        assert!(progress.samples.len() < 70);
    }
}
