//! The clock of a read that has lost nodes which it cannot do without. Nothing here does I/O, and
//! time is an argument.

use std::time::Duration;

use tokio::time::Instant;

/// The pause between tries is a quarter of the time waited so far, within these limits.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Outage {
    patience: Duration,
    since: Option<Instant>,
    last_try: Option<Instant>,
    next_try: Option<Instant>,
}

impl Outage {
    pub(super) fn new(patience: Duration) -> Self {
        Self { patience, since: None, last_try: None, next_try: None }
    }

    /// Notes that the read cannot go on, and says when to try again. `None` if the patience is used up.
    pub(super) fn wait(&mut self, now: Instant) -> Option<Instant> {
        let since = *self.since.get_or_insert(now);
        let end = since + self.patience;
        // A try can take long to fail. So the last one begins when the patience ends, or later.
        if self.next_try.is_none() && self.last_try < Some(end) {
            let pause = ((now - since) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            self.next_try = Some(end.clamp(now, now + pause));
        }
        self.next_try
    }

    pub(super) fn next_try(&self) -> Option<Instant> {
        self.next_try
    }

    /// Whether a try is due, which then counts as made.
    pub(super) fn take_try(&mut self, now: Instant) -> bool {
        let is_due = self.next_try.take_if(|due| *due <= now).is_some();
        if is_due {
            self.last_try = Some(now);
        }
        is_due
    }

    pub(super) fn is_on(&self) -> bool {
        self.since.is_some()
    }

    /// The read has got further. Only that renews the patience, so a node that comes and goes cannot
    /// hold a read for ever.
    pub(super) fn end(&mut self) {
        self.since = None;
    }
}
