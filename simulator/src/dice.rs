//! The one source of chance in a run.

use std::ops::RangeInclusive;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

/// A seeded generator that the tasks of a run share. They run on one thread and in a fixed order,
/// so each draws the same numbers every time.
pub(crate) struct Dice(Mutex<StdRng>);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Mutex::new(StdRng::seed_from_u64(seed)))
    }

    /// A generator of its own, for code that takes one.
    pub(crate) fn fork(&self) -> StdRng {
        StdRng::seed_from_u64(self.0.lock().next_u64())
    }

    pub(crate) fn fill(&self, bytes: &mut [u8]) {
        self.0.lock().fill_bytes(bytes);
    }

    pub(crate) fn chance(&self, probability: f64) -> bool {
        self.0.lock().random_bool(probability)
    }

    pub(crate) fn number(&self, range: RangeInclusive<usize>) -> usize {
        self.0.lock().random_range(range)
    }

    /// One of `choices`, which must not be empty.
    pub(crate) fn pick<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.number(0..=choices.len() - 1)]
    }

    /// One of `choices`, each as likely as its weight. Some weight must be above 0.
    pub(crate) fn weighted<T: Copy>(&self, choices: &[(usize, T)]) -> T {
        let total: usize = choices.iter().map(|(weight, _)| weight).sum();
        let mut ticket = self.number(1..=total);
        let winner = choices.iter().find(|(weight, _)| {
            ticket = ticket.saturating_sub(*weight);
            ticket == 0
        });
        winner.expect("the ticket is within the total").1
    }

    /// `count` different ones of `choices`.
    pub(crate) fn sample<T>(&self, mut choices: Vec<T>, count: usize) -> Vec<T> {
        while choices.len() > count {
            choices.remove(self.number(0..=choices.len() - 1));
        }
        choices
    }

    pub(crate) fn shuffle<T>(&self, items: &mut [T]) {
        items.shuffle(&mut *self.0.lock());
    }

    /// A time from 1 ms to `most`. Milliseconds are as likely as seconds, because races hide at
    /// every scale.
    pub(crate) fn time_up_to(&self, most: Duration) -> Duration {
        let most = (most.as_millis() as usize).max(1);
        let scale = 2 << self.number(0..=most.ilog2() as usize);
        Duration::from_millis(self.number(scale / 2..=most.min(scale)) as u64)
    }
}
