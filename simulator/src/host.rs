//! The machine that a simulated process runs on.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use staircase_net::host::Host;
use tokio::time::Instant;

use crate::dice::Dice;

const EARLIEST_CLOCK: Duration = Duration::from_secs(1_700_000_000);

/// Clocks differ by up to a day, so any rule that compares two of them goes wrong.
const MAX_SKEW_SECONDS: usize = 24 * 3600;

/// The true time of a run, from which each machine's wall clock is off by its own amount.
pub(crate) struct Calendar {
    started: Instant,
    skipped: Mutex<Duration>,
}

/// A machine with a wrong clock, seeded randomness and no threads.
struct SimulatedHost {
    dice: Arc<Dice>,
    calendar: Arc<Calendar>,
    clock_at_start: SystemTime,
}

impl Calendar {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), skipped: Mutex::default() }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed() + *self.skipped.lock()
    }

    /// Lets idle time pass at once. Sleeping through it would run each node's chores every second.
    pub(crate) fn skip(&self, time: Duration) {
        *self.skipped.lock() += time;
    }
}

pub(crate) fn new(dice: &Arc<Dice>, calendar: &Arc<Calendar>) -> Arc<dyn Host> {
    let skew = Duration::from_secs(dice.number(0..=MAX_SKEW_SECONDS) as u64);
    let clock_at_start = SystemTime::UNIX_EPOCH + EARLIEST_CLOCK + skew;
    Arc::new(SimulatedHost { dice: dice.clone(), calendar: calendar.clone(), clock_at_start })
}

impl Host for SimulatedHost {
    fn now(&self) -> SystemTime {
        self.clock_at_start + self.calendar.elapsed()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        self.dice.fill(bytes);
    }

    /// A real thread would finish at a moment that no seed decides.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }
}
