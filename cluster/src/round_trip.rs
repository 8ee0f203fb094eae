//! How far away a node is.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A measurement that is older than this gives way to any new one, since routes change.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// The shortest time that a node has lately taken to begin a reply. Longer ones include queues.
#[derive(Default)]
pub(crate) struct RoundTrip(Mutex<Option<(Duration, Instant)>>);

impl RoundTrip {
    /// Notes that the reply has begun to a call that went out at `asked`.
    pub(crate) fn note(&self, asked: Instant) {
        let took = asked.elapsed();
        let mut known = self.0.lock();
        if known.is_none_or(|(shortest, since)| took <= shortest || since.elapsed() > KEPT_FOR) {
            *known = Some((took, Instant::now()));
        }
    }

    pub(crate) fn shortest(&self) -> Option<Duration> {
        self.0.lock().map(|(shortest, _)| shortest)
    }
}
