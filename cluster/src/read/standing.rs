//! What the planner knows of one node, over the whole read and in one window. Nothing here does I/O,
//! and time is an argument.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::lag::Request;

/// A node's first rest. Each further one is twice as long, up to the second figure.
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(8);

/// Failures after which a node is not asked for a window again, except in an outage.
const MAX_FAILURES: u8 = 3;

/// Why a node is rested.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Slow,
    Failed,
}

/// When a node that failed is worth asking for the same window again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    /// Its connection broke, and a new one may work.
    AtOnce,
    /// It is busy, or did not answer in time.
    Later,
    Never,
}

pub(super) struct Node {
    /// Steps that the node has and may be asked for.
    pub(super) holds: usize,
    /// Why it is rested, and when it is due a trial.
    pub(super) rest: Option<(Fault, Instant)>,
    /// When its last rest began, and how long it was.
    last_rest: Option<(Instant, Duration)>,
    /// What it is being tried on.
    pub(super) trial: Option<Request>,
    pub(super) was_trial_slow: bool,
    /// The windows that have been opened since it last sent anything.
    pub(super) passed_over: u64,
}

impl Node {
    pub(super) fn new(holds: usize) -> Self {
        Self {
            holds,
            rest: None,
            last_rest: None,
            trial: None,
            was_trial_slow: false,
            passed_over: 0,
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.rest.is_none()
    }

    pub(super) fn begin_rest(&mut self, fault: Fault, now: Instant) {
        if let Some((known, _)) = &mut self.rest {
            *known = fault;
            return;
        }
        // A read can last for days, and trouble that is long past says nothing of this one.
        let recent = self.last_rest.filter(|(began, _)| now - *began < 2 * LONGEST_REST);
        let length = recent.map_or(FIRST_REST, |(_, length)| (2 * length).min(LONGEST_REST));
        self.rest = Some((fault, now + length));
        self.last_rest = Some((now, length));
    }

    pub(super) fn is_due_a_trial(&self, now: Instant) -> bool {
        self.rest.is_some_and(|(_, until)| until <= now) && self.trial.is_none()
    }
}

/// One node's part in one window.
#[derive(Default, Clone)]
pub(super) struct Slot {
    /// Steps received.
    pub(super) have: usize,
    /// How many the window's plan has it send. They are asked for when the node has room.
    pub(super) wanted: usize,
    /// How many it will have sent after the request that is under way. There is at most one.
    pub(super) asked: Option<usize>,
    pub(super) failures: u8,
    /// Whether waiting would not help.
    pub(super) is_hopeless: bool,
}

impl Slot {
    pub(super) fn fail(&mut self, retry: Retry) {
        self.asked = None;
        self.failures = if retry == Retry::AtOnce { self.failures + 1 } else { MAX_FAILURES };
        self.is_hopeless = retry == Retry::Never;
    }

    /// The steps that are wanted, and have not been asked for.
    pub(super) fn unasked(&self) -> Range<usize> {
        let start = self.asked.unwrap_or(self.have);
        start..self.wanted.max(start)
    }

    pub(super) fn may_be_asked(&self) -> bool {
        self.failures < MAX_FAILURES
    }

    /// Allows one more try, beside any that is under way, unless that is of no use.
    pub(super) fn allow_a_try(&mut self) {
        if !self.is_hopeless {
            self.failures = self.failures.min(MAX_FAILURES - 1 - u8::from(self.asked.is_some()));
        }
    }
}
