//! What the callers asked, and what they were told.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use staircase_client::Name;

use crate::dice::Dice;

/// What one put stores. No two puts of a run have the same size, and the size decides the bytes. So
/// a stat or a listing shows which put it has seen, as a get does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Content {
    pub(crate) size: u64,
}

/// The state of a name. `None` if it is absent or deleted.
pub(crate) type Value = Option<Content>;

/// A place in the order of all beginnings and ends. Many of those share one simulated instant.
pub(crate) type Moment = i64;

/// A read or a write of one name.
#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub(crate) name: Name,
    pub(crate) effect: Effect,
    pub(crate) value: Value,
    pub(crate) began: Moment,
    pub(crate) ended: Moment,
    /// When it ended, by the journal's clock.
    pub(crate) time: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Acknowledged,
    /// A write that was cut off in its commit. It may take effect at any later time, or never.
    Unconfirmed,
    Read(Promise),
}

/// What a read is promised, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Promise {
    /// Some value that the name was given.
    Authentic,
    /// No value that an acknowledged write had replaced before the read began.
    NewestAcknowledged,
    /// Nor any older than an earlier read has returned.
    Linearizable,
}

#[derive(Default)]
pub(crate) struct History(Mutex<Record>);

#[derive(Default)]
struct Record {
    events: Vec<Event>,
    clock: Moment,
    sizes: BTreeSet<u64>,
}

impl Content {
    pub(crate) fn bytes(self) -> Bytes {
        let mut bytes = vec![0; self.size as usize];
        StdRng::seed_from_u64(self.size).fill_bytes(&mut bytes);
        bytes.into()
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.size)
    }
}

pub(crate) fn describe(value: Value) -> String {
    value.map_or("not found".to_owned(), |content| content.to_string())
}

impl History {
    pub(crate) fn next_moment(&self) -> Moment {
        let mut record = self.0.lock();
        record.clock += 1;
        record.clock
    }

    /// Content that no put has had.
    pub(crate) fn new_content(&self, dice: &Dice) -> Content {
        // Shares in the database, shares in files, shares of several blocks, and two stripes.
        let most = dice.weighted(&[(570, 300), (340, 3000), (89, 70_000), (1, 400_000)]);
        let mut size = dice.number(0..=most) as u64;
        let mut record = self.0.lock();
        while !record.sizes.insert(size) {
            size += 1;
        }
        Content { size }
    }

    pub(crate) fn add(&self, event: Event) {
        self.0.lock().events.push(event);
    }

    /// The events of `name`, in the order in which they ended.
    pub(crate) fn of(&self, name: &Name) -> Vec<Event> {
        self.0.lock().events.iter().filter(|event| event.name == *name).cloned().collect()
    }
}
